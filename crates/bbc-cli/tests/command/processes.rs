//! Pipes and signals.

use std::io::{self, BufRead, BufReader};
use std::os::unix::process::{CommandExt, ExitStatusExt};
use std::process::Command;

use crate::folder::{DIM, Folder};

#[test]
fn a_closed_pipe_is_quiet() {
    let folder = Folder::new("");
    for line in ["search a.bbc query.fbin -k 5000", "eval a.bbc query.fbin -k 10", "info a.bbc", "--help"] {
        let (reader, writer) = io::pipe().unwrap();
        drop(reader);
        let output = folder.command(line).stdout(writer).output().unwrap();
        assert!(output.status.success() && output.stderr.is_empty(), "{line}: {output:?}");
    }
}

#[test]
fn results_stream_out_and_stop_with_their_reader() {
    let folder = Folder::new("");
    let mut child = folder.command("search a.bbc base.fbin -k 6000").spawn().unwrap();
    let first = BufReader::new(child.stdout.take().unwrap()).lines().nth(1).unwrap().unwrap();
    assert!(first.starts_with("0\t0\t0\t"), "{first}");
    let output = child.wait_with_output().unwrap();
    assert!(output.status.success() && output.stderr.is_empty(), "{output:?}");
}

#[test]
fn an_interrupt_leaves_the_folder_as_it_was() {
    let folder = Folder::new("");
    folder.write_vectors("many.fbin", DIM, &folder.base.repeat(50));
    let before = folder.snapshot();
    for (line, signal) in [("build many.fbin -o a.bbc", 2), ("search a.bbc many.fbin -k 100 -o hits.csv", 15)]
    {
        let mut command = folder.command(line);
        // Tests that run in the background of a script inherit an ignored SIGINT.
        // SAFETY: `signal` may be called between `fork` and `exec`.
        unsafe {
            command.pre_exec(move || {
                libc::signal(signal, libc::SIG_DFL);
                Ok(())
            })
        };
        let mut child = command.spawn().unwrap();
        while folder.names().len() == before.len() {
            assert!(child.try_wait().unwrap().is_none(), "{line} ended without a temporary file");
            std::thread::sleep(std::time::Duration::from_millis(1));
        }
        let kill = format!("kill -{signal} {}", child.id());
        assert!(Command::new("sh").args(["-c", &kill]).status().unwrap().success());
        assert_eq!(child.wait().unwrap().signal(), Some(signal), "{line}");
        assert!(folder.snapshot() == before, "{line} left {:?}", folder.names());
    }
}
