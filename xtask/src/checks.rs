//! `cargo xtask test`: every check that needs only Rust and Python.

use std::path::{Path, PathBuf};
use std::time::Instant;
use std::{env, fs, thread};

use anyhow::{Context, Result, bail};

use crate::process::{Run, cargo, root, target};
use crate::python::Environment;

type Step = fn() -> Result<()>;

const STEPS: [(&str, Step); 3] = [("lint", lint), ("rust", rust), ("python", python)];

const TOOLS: &[&str] = &[
    "maturin",
    "pytest",
    "pytest-xdist",
    "ruff",
    "mypy",
    "numpy",
    "pyarrow",
    "h5py",
    "safetensors",
    "pandas",
    "polars",
    "duckdb",
    "scipy",
    "tqdm",
    "ray[data]",
];

/// Runs the steps named, or all, and stops at the first failure.
pub(crate) fn run(chosen: &[&str]) -> Result<()> {
    let names = STEPS.map(|(name, _)| name);
    if let Some(unknown) = chosen.iter().find(|name| !names.contains(name)) {
        bail!("there is no step `{unknown}`: choose from {}", names.join(", "));
    }
    env::set_current_dir(root())?;
    for (name, step) in STEPS {
        if chosen.is_empty() || chosen.contains(&name) {
            let start = Instant::now();
            step().with_context(|| format!("step `{name}`"))?;
            eprintln!("Step `{name}` passed in {} s.", start.elapsed().as_secs());
        }
    }
    Ok(())
}

fn tools() -> Result<Environment> {
    Environment::prepare("test", TOOLS)
}

fn lint() -> Result<()> {
    // The tools are installed meanwhile.
    let (tools, linted) = thread::scope(|scope| {
        let (tools, linted) = (scope.spawn(tools), lint_rust());
        (tools.join().expect("installing does not panic"), linted)
    });
    let tools = linted.and(tools)?;
    tools.module("ruff").args(["check", "."]).run()?;
    tools.module("ruff").args(["format", "--check", "."]).run()?;

    let mut mypy = tools.module("mypy");
    mypy.args(["--disallow-untyped-defs", "--ignore-missing-imports", "python/bbc"]);
    for folder in ["benches", "datasets", "examples"] {
        mypy.args(files_in(Path::new(folder), "py")?);
    }
    mypy.run()
}

fn lint_rust() -> Result<()> {
    cargo().args(["fmt", "--all", "--check"]).run()?;
    cargo().args(["clippy", "--workspace", "--all-targets", "--", "-D", "warnings"]).run()?;
    // Libraries only: the `bbc` command's pages would overwrite those of the `bbc` crate.
    cargo()
        .args(["doc", "--no-deps", "--lib", "--workspace", "--exclude", "bbc-py"])
        .env("RUSTDOCFLAGS", "-D warnings")
        .run()
}

fn rust() -> Result<()> {
    // Alone, since in the workspace other crates turn on features that a released item must not need.
    cargo().args(["check", "--package", "bbc-released"]).run()?;
    cargo().args(["test", "--workspace"]).run()
}

fn python() -> Result<()> {
    let tools = tools()?;
    let wheels = target().join("test-wheel");
    if wheels.exists() {
        fs::remove_dir_all(&wheels)?;
    }
    tools.module("maturin").args(["build", "--features", "like-tests", "--out"]).arg(&wheels).run()?;
    tools.pip_install().args(["--force-reinstall", "--no-deps"]).args(files_in(&wheels, "whl")?).run()?;
    // The tests of one file share their indexes, and those of Ray their cluster.
    let workers = ["--numprocesses=auto", "--maxprocesses=4", "--dist=loadfile"];
    // The workers fill the cores already, and NumPy's idle threads would spin.
    let mut pytest = tools.module("pytest");
    pytest.env("OPENBLAS_NUM_THREADS", "1").args(workers).args(["python/tests", "datasets/tests"]).run()
}

fn files_in(folder: &Path, extension: &str) -> Result<Vec<PathBuf>> {
    let entries = fs::read_dir(folder).with_context(|| format!("cannot list {}", folder.display()))?;
    let mut paths = entries.map(|entry| Ok(entry?.path())).collect::<Result<Vec<_>>>()?;
    paths.retain(|path| path.extension().is_some_and(|found| found == extension));
    paths.sort();
    Ok(paths)
}
