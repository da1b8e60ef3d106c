//! A temporary folder with vectors and an index, and the command run in it.

use std::collections::BTreeMap;
use std::fs;
use std::path::PathBuf;
use std::process::{Command, Stdio};

use bbc_eval::internal::generate::Generator;
use serde_json::Value;
use tempfile::TempDir;

pub(crate) const DIM: usize = 24;
pub(crate) const ROWS: usize = 6_000;
pub(crate) const QUERIES: usize = 30;

/// Holds `base.fbin`, `query.fbin` and their index `a.bbc`.
pub(crate) struct Folder {
    folder: TempDir,
    pub(crate) base: Vec<f32>,
    pub(crate) queries: Vec<f32>,
}

impl Folder {
    pub(crate) fn new(build_options: &str) -> Self {
        let mut generator = Generator::new(DIM, 5);
        let (base, queries) = (generator.take(ROWS).unwrap(), generator.take(QUERIES).unwrap());
        let folder = Self { folder: TempDir::new().unwrap(), base, queries };
        folder.write_vectors("base.fbin", DIM, &folder.base);
        folder.write_vectors("query.fbin", DIM, &folder.queries);
        folder.run(&format!("build base.fbin -o a.bbc {build_options}"));
        folder
    }

    pub(crate) fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    pub(crate) fn read(&self, name: &str) -> Vec<u8> {
        fs::read(self.path(name)).unwrap()
    }

    pub(crate) fn write(&self, name: &str, content: impl AsRef<[u8]>) {
        fs::write(self.path(name), content).unwrap();
    }

    pub(crate) fn write_vectors(&self, name: &str, dim: usize, values: &[f32]) {
        let header = [(values.len() / dim) as u32, dim as u32];
        let words = header.into_iter().chain(values.iter().map(|value| value.to_bits()));
        self.write(name, words.flat_map(u32::to_le_bytes).collect::<Vec<u8>>());
    }

    pub(crate) fn write_ids(&self, name: &str, ids: impl IntoIterator<Item = i64>) {
        self.write(name, ids.into_iter().map(|id| format!("{id}\n")).collect::<String>());
    }

    pub(crate) fn names(&self) -> Vec<String> {
        let entries = fs::read_dir(self.folder.path()).unwrap();
        entries.map(|entry| entry.unwrap().file_name().into_string().unwrap()).collect()
    }

    /// Every file with its content.
    pub(crate) fn snapshot(&self) -> BTreeMap<String, Vec<u8>> {
        self.names().into_iter().map(|name| (name.clone(), self.read(&name))).collect()
    }

    pub(crate) fn command(&self, line: &str) -> Command {
        let mut command = Command::new(env!("CARGO_BIN_EXE_bbc"));
        command.args(line.split_whitespace()).current_dir(&self.folder);
        command.stdout(Stdio::piped()).stderr(Stdio::piped());
        command
    }

    /// The standard output of a command that must succeed.
    pub(crate) fn run(&self, line: &str) -> String {
        let output = self.command(line).output().unwrap();
        assert!(output.status.success(), "{line}: {}", String::from_utf8_lossy(&output.stderr));
        String::from_utf8(output.stdout).unwrap()
    }

    pub(crate) fn json(&self, line: &str) -> Value {
        serde_json::from_str(&self.run(&format!("{line} --json"))).unwrap()
    }

    /// The ids that a search of `a.bbc` prints, for each query.
    pub(crate) fn search(&self, options: &str) -> Vec<Vec<i64>> {
        let mut found = vec![Vec::new(); QUERIES];
        for line in self.run(&format!("search a.bbc query.fbin {options}")).lines().skip(1) {
            let fields: Vec<i64> = line.split('\t').take(3).map(|field| field.parse().unwrap()).collect();
            let ids = &mut found[fields[0] as usize];
            assert_eq!(fields[1] as usize, ids.len(), "ranks count from 0");
            ids.push(fields[2]);
        }
        found
    }

    /// The squared distance of a query to each row of `base.fbin`.
    pub(crate) fn distances(&self, query: usize) -> Vec<f64> {
        let query = &self.queries[query * DIM..][..DIM];
        let distance = |row: &[f32]| row.iter().zip(query).map(|(a, b)| f64::from(a - b).powi(2)).sum();
        self.base.chunks(DIM).map(distance).collect()
    }

    /// The row numbers of `base.fbin`, nearest to a query first.
    pub(crate) fn ranking(&self, query: usize) -> Vec<i64> {
        let distances = self.distances(query);
        let mut rows: Vec<i64> = (0..ROWS as i64).collect();
        rows.sort_by(|&a, &b| distances[a as usize].total_cmp(&distances[b as usize]));
        rows
    }
}
