//! `experiment`, `profile` and `compare`: each finds a data set and hands over to `benches/`.

use anyhow::{Result, bail, ensure};

use crate::args::split_option;
use crate::dataset::{self, BASE, QUERY};
use crate::process::{Run, cargo, root};
use crate::python::Environment;

/// Runs a program of the benches package, with `--dataset D` turned into `--data FOLDER`.
pub(crate) fn run_program(program: &str, args: &[&str]) -> Result<()> {
    let (dataset, others) = split_option(args, "--dataset")?;
    let mut cargo = cargo();
    cargo.args(["run", "--release", "--package", "bbc-benches", "--bin", program, "--"]).args(others);
    if let Some(dataset) = dataset {
        cargo.arg("--data").arg(dataset::locate(dataset)?);
    }
    cargo.run()
}

/// Runs the comparison with other libraries, on the checkout as it stands.
pub(crate) fn compare(args: &[&str]) -> Result<()> {
    let Some((dataset, others)) = args.split_first().filter(|(first, _)| !first.starts_with('-')) else {
        bail!("name a data set first, as in `cargo xtask compare sift -k 10000`");
    };
    let folder = dataset::locate(dataset)?;
    ensure!(dataset::is_complete(&folder), "compare needs {BASE} and {QUERY} in {}", folder.display());
    let mut packages = vec!["numpy", "faiss-cpu", "scann", "threadpoolctl"];
    // These take minutes to compile.
    let is_named =
        |peer: &&str| others.iter().any(|arg| arg.trim_start_matches("--systems=").starts_with(peer));
    packages.extend(["lorann", "rabitqlib"].into_iter().filter(is_named));
    let peers = Environment::prepare("compare", &packages)?;
    peers.pip_install().arg(root()).run()?;
    peers.python().arg(root().join("benches/side_by_side.py")).arg(folder).args(others).run()
}
