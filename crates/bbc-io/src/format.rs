//! Tells a file's format, and hands the file to its reader.

use std::fs::File;
use std::io::Read;
use std::path::Path;

use crate::array::{self, Contents, bigann, hdf5, npy, npz, safetensors, texmex};
use crate::arrow::{self, Batches};
use crate::conversions::{PICKLE, RAW, TORCH};
use crate::element::Scalar;
use crate::input::Input;
use crate::table::{Subject, Table};
use crate::{Error, Result, Role, text};

const OTHER_FILES: [(&[u8], &str); 7] = [
    (b"version https://git-lfs", "a Git LFS pointer, not the data; fetch it with `git lfs pull`"),
    (b"\x80\x02\x8a\x0a\x6c\xfc\x9c\x46", TORCH),
    (b"FEA1", "Feather of version 1; save it again with pyarrow.feather.write_feather"),
    (b"Obj\x01", "an Avro file; save it as Parquet"),
    (b"SQLite format 3", "an SQLite database; export the table as Parquet or CSV"),
    (b"\xfd7zXZ\0", "compressed with xz; unpack it"),
    (b"BZh91AY&SY", "compressed with bzip2; unpack it"),
];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Format {
    Array(ArrayFormat),
    Parquet,
    Ipc,
    Table,
    Json,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum ArrayFormat {
    Npy,
    Npz,
    Texmex(Scalar),
    /// Plain `.bin` does not say what its elements are.
    BigAnn(Option<Scalar>),
    Safetensors,
    Hdf5,
}

/// The extension in lower case, before that of any compression, and whether there is such a one.
pub(crate) fn extension(path: &Path) -> (String, bool) {
    let name = path.file_name().unwrap_or_default().to_string_lossy().to_ascii_lowercase();
    let name = name.split(".crop_nb_").next().unwrap_or_default();
    let unpacked = [".gz", ".zst", ".zstd"].iter().find_map(|suffix| name.strip_suffix(suffix));
    (unpacked.unwrap_or(name).rsplit_once('.').unwrap_or_default().1.to_owned(), unpacked.is_some())
}

impl Format {
    /// The format that a file's name claims.
    pub(crate) fn from_name(path: &Path) -> Option<Self> {
        let (extension, compressed) = extension(path);
        let array = match extension.as_str() {
            "csv" | "tsv" | "tab" | "txt" | "vec" => return Some(Self::Table),
            "jsonl" | "ndjson" | "json" => return Some(Self::Json),
            _ if compressed => return None,
            "parquet" | "pq" => return Some(Self::Parquet),
            "arrow" | "arrows" | "feather" | "ipc" => return Some(Self::Ipc),
            "npy" => ArrayFormat::Npy,
            "npz" => ArrayFormat::Npz,
            "fvecs" => ArrayFormat::Texmex(Scalar::F32),
            "ivecs" => ArrayFormat::Texmex(Scalar::I32),
            "bvecs" => ArrayFormat::Texmex(Scalar::U8),
            "fbin" => ArrayFormat::BigAnn(Some(Scalar::F32)),
            "f16bin" => ArrayFormat::BigAnn(Some(Scalar::F16)),
            "ibin" => ArrayFormat::BigAnn(Some(Scalar::I32)),
            "u8bin" => ArrayFormat::BigAnn(Some(Scalar::U8)),
            "i8bin" => ArrayFormat::BigAnn(Some(Scalar::I8)),
            "bin" => ArrayFormat::BigAnn(None),
            "safetensors" => ArrayFormat::Safetensors,
            "hdf5" | "h5" => ArrayFormat::Hdf5,
            _ => return None,
        };
        Some(Self::Array(array))
    }

    /// The format by magic number where there is one, else by name, else by the look of the first bytes.
    fn detect(input: &Input) -> Result<Self> {
        let (path, mut start) = (&input.path, Vec::new());
        File::open(path)?.take(512).read_to_end(&mut start)?;
        let refusal = |what: &str| Err(Error::format(format!("is {what}")));
        let other = OTHER_FILES.iter().find(|(magic, _)| start.starts_with(magic));
        Ok(match (&start[..], Self::from_name(&input.name), other) {
            _ if start.starts_with(npy::MAGIC) => Self::Array(ArrayFormat::Npy),
            _ if start.starts_with(b"\x89HDF\r\n\x1a\n") => Self::Array(ArrayFormat::Hdf5),
            _ if start.starts_with(arrow::ipc::MAGIC) => Self::Ipc,
            ([b'P', b'K', 3, 4, ..], Some(Self::Array(ArrayFormat::BigAnn(None))), _) => {
                Self::Array(ArrayFormat::Npz)
            }
            // The first four bytes of a big-ann file are a row count, which may equal a short magic number.
            (_, Some(format @ Self::Array(ArrayFormat::BigAnn(_))), other)
                if other.is_none_or(|(magic, _)| magic.len() < 8) =>
            {
                format
            }
            (.., Some((_, what))) => return refusal(what),
            ([b'P', b'A', b'R', b'1', 0x15, ..], ..) => Self::Parquet,
            ([b'P', b'K', 3, 4, ..], ..) => Self::Array(ArrayFormat::Npz),
            ([0x80, 2..=5, 1..=255, ..], None | Some(Self::Array(ArrayFormat::Npy)), _) => {
                return refusal(PICKLE);
            }
            (_, Some(format), _) => format,
            ([0xff, 0xff, 0xff, 0xff, ..], ..) => Self::Ipc,
            _ if bigann::has_ground_truth_size(path)? => Self::Array(ArrayFormat::BigAnn(None)),
            _ => match text::first_byte(path) {
                Some(b'{' | b'[') => Self::Json,
                Some(_) => Self::Table,
                None if text::is_compressed(&start) => {
                    return refusal("compressed, and no text; unpack it with gzip or zstd");
                }
                None => return refusal(&format!("in no known format; {RAW}")),
            },
        })
    }
}

impl ArrayFormat {
    fn contents(self, path: &Path, subject: Subject<'_>) -> Result<Contents> {
        match self {
            Self::Npy => npy::open(path).map(Contents::one),
            Self::Npz => npz::open(path),
            Self::Texmex(scalar) => texmex::open(path, scalar).map(Contents::one),
            Self::BigAnn(scalar) => bigann::open(path, scalar, subject).map(Contents::one),
            Self::Safetensors => safetensors::open(path),
            Self::Hdf5 => hdf5::open(path),
        }
    }
}

pub(crate) fn open(input: &Input, subject: Subject<'_>) -> Result<Table> {
    let path = &input.path;
    let mut table = match Format::detect(input)? {
        Format::Array(format) => array::table(format.contents(path, subject)?, subject),
        Format::Parquet => arrow::parquet::open(path, false)?.table(),
        Format::Ipc => {
            let is_base = matches!(subject, Subject::Vectors(options) if options.role == Role::Base);
            arrow::ipc::open(path, is_base && input.is_copy())?.table()
        }
        Format::Table => text::table::open(path, &extension(&input.name).0, subject)?,
        Format::Json => text::json::open(path)?,
    };
    let (input, open) = (input.clone(), table.open);
    table.open = Box::new(move |columns| input.check_unchanged().and_then(|()| open(columns)));
    Ok(table)
}

/// A file's rows with all their columns, as they were saved.
pub(crate) fn open_batches(path: &Path) -> Result<Batches> {
    match Format::detect(&Input::file(path)?)? {
        Format::Parquet => arrow::parquet::open(path, true),
        Format::Ipc => arrow::ipc::open(path, false),
        _ => {
            Err(Error::usage("is neither Parquet nor Arrow, which are the formats that rows are copied from"))
        }
    }
}
