//! Running a long call so that Ctrl-C stops it and a progress bar follows it.
//!
//! Python runs signal handlers only on its main thread and only when asked to. So the work goes to
//! another thread, while the calling one keeps asking.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::mpsc::{self, Receiver, RecvTimeoutError};
use std::time::Duration;
use std::{panic, thread};

use bbc::Progress;
use pyo3::prelude::*;

use crate::errors::Result;

/// How often a long call looks for Ctrl-C and redraws its progress bar.
pub(crate) const POLL: Duration = Duration::from_millis(100);

/// A Python function that takes the stage, the steps done and the steps in all.
pub(crate) type Report = Option<Py<PyAny>>;

/// The state that the work shares with the thread that watches it.
#[derive(Default)]
pub(crate) struct Call {
    pub(crate) progress: Progress,
    cancelled: AtomicBool,
}

impl Call {
    /// Fails once the call has been interrupted.
    pub(crate) fn check(&self) -> Result<()> {
        if self.cancelled.load(Relaxed) { Err(bbc::Error::Cancelled.into()) } else { Ok(()) }
    }

    /// Repeats `attempt`, which should block for a moment, until it succeeds or the call is interrupted.
    pub(crate) fn wait<T>(&self, mut attempt: impl FnMut() -> Option<T>) -> Result<T> {
        loop {
            if let Some(value) = attempt() {
                return Ok(value);
            }
            self.check()?;
        }
    }

    fn poll(&self, py: Python<'_>, report: &Report) -> PyResult<()> {
        py.check_signals()?;
        if let Some(report) = report {
            report.call1(py, (self.progress.stage(), self.progress.done(), self.progress.total()))?;
        }
        Ok(())
    }
}

/// Runs `work` without the GIL. An exception from a signal handler or from `report` stops it.
pub(crate) fn watched<T: Send>(
    py: Python<'_>,
    report: Report,
    work: impl FnOnce(&Call) -> Result<T> + Send,
) -> Result<T> {
    let (call, report) = (&Call::default(), &report);
    py.detach(|| {
        thread::scope(|scope| {
            let (running, finished) = mpsc::channel::<()>();
            let worker = thread::Builder::new().spawn_scoped(scope, move || {
                let _running = running;
                work(call)
            });
            let worker = worker.map_err(PyErr::from)?;
            let polled = poll_until(&finished, |py| call.poll(py, report));
            if polled.is_err() {
                call.cancelled.store(true, Relaxed);
                call.progress.cancel();
            }
            let result = worker.join().unwrap_or_else(|payload| panic::resume_unwind(payload));
            polled?;
            result
        })
    })
}

/// Runs `work` that cannot be cancelled and changes nothing. Ctrl-C leaves it to finish unheard.
pub(crate) fn abandonable<T: Send + 'static>(
    py: Python<'_>,
    work: impl FnOnce() -> T + Send + 'static,
) -> Result<T> {
    py.detach(|| {
        let (running, finished) = mpsc::channel::<()>();
        let worker = thread::Builder::new().spawn(move || {
            let _running = running;
            work()
        });
        let worker = worker.map_err(PyErr::from)?;
        poll_until(&finished, |py| py.check_signals())?;
        Ok(worker.join().unwrap_or_else(|payload| panic::resume_unwind(payload)))
    })
}

/// Calls `poll` with the GIL until it fails or the sender of `finished` is dropped.
fn poll_until(finished: &Receiver<()>, poll: impl Fn(Python<'_>) -> PyResult<()>) -> PyResult<()> {
    while finished.recv_timeout(POLL) == Err(RecvTimeoutError::Timeout) {
        Python::attach(&poll)?;
    }
    Ok(())
}
