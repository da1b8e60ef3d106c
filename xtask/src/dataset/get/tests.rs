use tempfile::TempDir;

use super::*;
use crate::dataset::test_server::{Manner, Server, downloader};

struct Case {
    server: Server,
    catalogue: Catalogue,
    home: TempDir,
}

impl Case {
    fn new(files: &[(&str, &[u8])], manners: &[Manner]) -> Self {
        let server = Server::start(files, manners);
        let text = format!(
            "hosts.loopback = '{}'
            [[dataset]]
            name = 'set'
            about = ''
            rows = 100
            dim = 3
            metric = 'l2'
            source.kind = 'big-ann'
            source.host = 'loopback'
            source.base = {{ file = 'base', rows = 1000 }}
            source.query = {{ file = 'query', rows = 5 }}",
            server.address
        );
        Self { server, catalogue: Catalogue::parse(&text).unwrap(), home: TempDir::new().unwrap() }
    }

    fn big_ann(base: &[u8], manners: &[Manner]) -> Self {
        Self::new(&[("base", base), ("query", &fbin(5, 3))], manners)
    }

    fn getter(&self) -> Getter<'_> {
        let dataset = &self.catalogue.datasets[0];
        Getter { catalogue: &self.catalogue, dataset, home: self.home.path(), downloader: downloader() }
    }

    fn fails(&self, rows: u64, cause: &str) {
        let error = format!("{:#}", self.getter().get(rows).unwrap_err());
        assert!(error.contains(cause), "{error}");
        assert!(!self.getter().folder(rows).exists());
    }
}

fn fbin(rows: u32, dim: u32) -> Vec<u8> {
    let values = (0..rows * dim).map(|value| (value as f32).to_bits());
    [rows, dim].into_iter().chain(values).flat_map(u32::to_le_bytes).collect()
}

fn check_npy(path: &Path, rows: u32) {
    let bytes = fs::read(path).unwrap();
    assert_eq!(&bytes[..10], b"\x93NUMPY\x01\x00\x76\x00");
    let fields = format!("{{'descr': '<f4', 'fortran_order': False, 'shape': ({rows}, 3), }}");
    assert_eq!(str::from_utf8(&bytes[10..128]).unwrap().trim_end(), fields);
    assert_eq!(bytes[128..], fbin(rows, 3)[8..]);
}

#[test]
fn each_big_ann_prefix_becomes_a_folder_of_npy_files() {
    let plain = Manner::default();
    for manner in [plain, Manner { ignores_ranges: true, ..plain }, Manner { cuts_after: Some(77), ..plain }]
    {
        let case = Case::big_ann(&fbin(1000, 3), &[manner]);
        for (rows, name) in [(100, "set"), (1, "set-1"), (1000, "set-1000")] {
            let folder = case.getter().get(rows.into()).unwrap();
            assert_eq!(folder, case.home.path().join(name));
            check_npy(&folder.join(BASE), rows);
            check_npy(&folder.join(QUERY), 5);
        }
        let requests = case.server.requests();
        case.getter().get(100).unwrap();
        assert_eq!(case.server.requests(), requests);
    }
}

#[test]
fn a_later_call_resumes_a_prefix() {
    let plain = Manner::default();
    let cut = Manner { cuts_after: Some(501), ..plain };
    let case = Case::big_ann(
        &fbin(1000, 3),
        &[plain, plain, plain, cut, Manner { status: Some(403), ..plain }, plain],
    );
    case.fails(100, "status 403");
    check_npy(&case.getter().get(100).unwrap().join(BASE), 100);
    assert_eq!(case.server.requests().last(), Some(&("base".to_owned(), 8 + 501)));
}

#[test]
fn refuses_another_big_ann_file() {
    Case::big_ann(&fbin(500, 6), &[Manner::default()]).fails(100, "500 rows of 6 dimensions, not 1000 of 3");
    Case::big_ann(&fbin(1000, 3)[..9000], &[Manner::default()]).fails(100, "9000 bytes, not 12008");
}

#[test]
fn refuses_impossible_row_counts_and_a_second_command() {
    let case = Case::big_ann(&fbin(1000, 3), &[Manner::default()]);
    case.fails(0, "from 1 to 1000 rows");
    case.fails(1001, "from 1 to 1000 rows");
    let _lock = case.getter().lock().unwrap();
    case.fails(100, "another command");
    assert_eq!(case.server.requests(), []);
}

#[test]
fn downloads_parts_until_the_rows_are_reached() {
    let files: [(&str, &[u8]); 3] = [("parts/00", b"10"), ("parts/01", b"20"), ("parts/02", b"<html>")];
    let case = Case::new(&files, &[Manner::default()]);
    let getter = case.getter();
    let _lock = getter.lock().unwrap();
    let count = |path: &Path| Ok(fs::read_to_string(path)?.parse()?);
    let parts = |parts, rows| getter.download_parts("loopback", "parts/{part}", parts, rows, count);

    assert_eq!(parts(3, 10).unwrap().len(), 1);
    assert_eq!(parts(3, 11).unwrap().len(), 2);
    assert_eq!(case.server.requests().len(), 2);
    assert!(parts(2, 31).unwrap_err().to_string().contains("only 30 of the 31 rows"));
    assert!(parts(3, 31).unwrap_err().to_string().contains("damaged"));
    assert!(!getter.downloads().join("parts-02").exists());
}
