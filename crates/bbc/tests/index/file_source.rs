//! Builds from vector files.

use std::fs;

use bbc::{BuildOptions, Error, FileSource, Index};
use bbc_io::{ReadOptions, VectorFiles};
use tempfile::TempDir;

fn folder_of(files: &[(&str, &str)]) -> TempDir {
    let folder = tempfile::tempdir().unwrap();
    files.iter().for_each(|(name, text)| fs::write(folder.path().join(name), text).unwrap());
    folder
}

#[test]
fn separate_ids_run_on_through_the_files() {
    let folder = folder_of(&[("a.csv", "0.5,1.5\n2.5,3.5\n"), ("b.csv", "4.5,5.5\n")]);
    let open = || FileSource::open([folder.path()]).unwrap();
    let index = Index::build(&open().with_ids(vec![9, -8, 7]).unwrap(), &BuildOptions::new()).unwrap();
    assert_eq!(index.get(&[7, 9]).unwrap(), [4.5, 5.5, 0.5, 1.5]);
    assert_eq!(open().with_ids(vec![1, 2]).unwrap_err().to_string(), "2 ids were given for 3 vectors");
}

#[test]
fn an_id_column_is_used_and_excludes_other_ids() {
    let folder = folder_of(&[("a.csv", "key,x,y\n40,0.5,1.5\n30,2.5,3.5\n")]);
    let files = VectorFiles::open([folder.path()], &ReadOptions::new().id_column("key")).unwrap();
    let source = FileSource::new(files);
    assert_eq!(Index::build(&source, &BuildOptions::new()).unwrap().get(&[30]).unwrap(), [2.5, 3.5]);
    assert!(source.with_ids(vec![1, 2]).unwrap_err().to_string().contains("not both"));
}

#[test]
fn errors_name_the_file() {
    let folder = folder_of(&[("a.csv", "0.5,1.5\n2.5,3.5\n"), ("b.csv", "4.5,5.5\n6.5,1e30\n")]);
    let source = FileSource::open([folder.path()]).unwrap();
    let error = source.restate(Index::build(&source, &BuildOptions::new()).unwrap_err());
    assert!(error.to_string().contains("b.csv: row 1 holds"), "{error}");

    let error = FileSource::open([folder.path().join("missing.npy")]).unwrap_err();
    assert!(error.to_string().contains("missing.npy"), "{error}");
    assert!(matches!(error, Error::Source(cause) if cause.is::<bbc_io::Error>()));
}
