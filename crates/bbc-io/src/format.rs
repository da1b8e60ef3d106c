//! Tells a file's format, and hands the file to its reader.

use std::fs::{self, File};
use std::io::Read;
use std::path::Path;

use crate::array::{self, Contents, bigann, hdf5, npy, npz, safetensors, texmex};
use crate::element::Scalar;
use crate::source::Source;
use crate::text::{json_lines, table};
use crate::{Error, ReadOptions, Result, parquet};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Format {
    Array(ArrayFormat),
    Parquet,
    Table,
    JsonLines,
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

impl Format {
    /// The format that a file's name claims.
    pub(crate) fn from_name(path: &Path) -> Option<Self> {
        let name = path.file_name()?.to_string_lossy().to_ascii_lowercase();
        let name = name.split(".crop_nb_").next()?;
        let (name, gzipped) = name.strip_suffix(".gz").map_or((name, false), |name| (name, true));
        let array = match name.rsplit_once('.')?.1 {
            "csv" | "tsv" | "tab" | "txt" | "vec" => return Some(Self::Table),
            "jsonl" | "ndjson" => return Some(Self::JsonLines),
            _ if gzipped => return None,
            "parquet" | "pq" => return Some(Self::Parquet),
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
    fn detect(path: &Path) -> Result<Self> {
        // Opening a pipe could block, and its contents could not be read twice.
        if !fs::metadata(path)?.is_file() {
            return Err(Error::usage("is not a regular file"));
        }
        let mut start = Vec::new();
        File::open(path)?.take(512).read_to_end(&mut start)?;
        let named = Self::from_name(path);
        Ok(match (&start[..], named) {
            _ if start.starts_with(npy::MAGIC) => Self::Array(ArrayFormat::Npy),
            _ if start.starts_with(b"\x89HDF\r\n\x1a\n") => Self::Array(ArrayFormat::Hdf5),
            _ if start.starts_with(b"version https://git-lfs") => {
                return Err(Error::format(
                    "is a Git LFS pointer, not the data; fetch it with `git lfs pull`",
                ));
            }
            // The first four bytes of a big-ann file are a row count, which may equal a short magic number.
            (_, Some(format @ Self::Array(ArrayFormat::BigAnn(_)))) => format,
            ([b'P', b'A', b'R', b'1', 0x15, ..], _) => Self::Parquet,
            ([b'P', b'K', 3, 4, ..], _) => Self::Array(ArrayFormat::Npz),
            (_, Some(format)) => format,
            _ if bigann::has_ground_truth_size(path)? => Self::Array(ArrayFormat::BigAnn(None)),
            _ => crate::text::sniff(path).ok_or_else(|| {
                Error::format(
                    "is in no known format; use .npy, .npz, .parquet, .hdf5, .safetensors, .fvecs, .bvecs, \
                     .ivecs, .fbin, .f16bin, .u8bin, .i8bin, .ibin, .csv, .tsv, .txt, .vec or .jsonl",
                )
            })?,
        })
    }
}

impl ArrayFormat {
    fn contents(self, path: &Path, wanted: bigann::Wanted) -> Result<Contents> {
        match self {
            Self::Npy => npy::open(path).map(Contents::One),
            Self::Npz => npz::open(path),
            Self::Texmex(scalar) => texmex::open(path, scalar).map(Contents::One),
            Self::BigAnn(scalar) => bigann::open(path, scalar, wanted).map(Contents::One),
            Self::Safetensors => safetensors::open(path),
            Self::Hdf5 => hdf5::open(path),
        }
    }
}

pub(crate) fn open_vectors(path: &Path, options: &ReadOptions) -> Result<Source> {
    match Format::detect(path)? {
        Format::Array(format) => array::vectors(format.contents(path, bigann::Wanted::Vectors)?, options),
        Format::Parquet => parquet::open(path, options),
        Format::Table => table::open(path, options),
        Format::JsonLines => json_lines::open(path, options),
    }
}

/// Reads every id in a file, in order, repeats included.
///
/// The file may be an integer array of any shape, a text file of integers, or a table or archive with a column
/// named `id` or `ids` or only one of integers. Whatever [`ResultWriter`](crate::ResultWriter) writes will do.
pub fn read_ids(path: impl AsRef<Path>) -> Result<Vec<i64>> {
    let path = path.as_ref();
    let read = || match Format::detect(path)? {
        Format::Array(format) => array::ids(format.contents(path, bigann::Wanted::Ids)?),
        Format::Parquet => parquet::read_ids(path),
        Format::Table => crate::text::ids::read(path),
        Format::JsonLines => json_lines::read_ids(path),
    };
    read().map_err(|error| error.in_file(path))
}
