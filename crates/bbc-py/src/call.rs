//! Running a long call so that Ctrl-C stops it and a progress bar follows it.
//!
//! Python runs signal handlers only on its main thread and only when asked to. So the work goes to
//! another thread, while the calling one keeps asking. It lets go of the GIL only for each wait, and never takes it anew
//! from the outside, which would crash once the interpreter has begun to exit.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::mpsc::{self, RecvTimeoutError, Sender};
use std::time::{Duration, Instant};
use std::{panic, thread};

use bbc::Progress;
use bbc_storage::internal::check_room;
use pyo3::prelude::*;

use crate::errors::Result;

/// How often a long call looks for Ctrl-C and redraws its progress bar.
pub(crate) const POLL: Duration = Duration::from_millis(100);

/// How long a call may run where Ctrl-C is not heard.
const BRIEF: Duration = Duration::from_millis(300);
/// A little more than Rust gives a new thread.
const STACK_BYTES: usize = 3 << 20;

/// A Python function that takes the stage, the steps done and the steps in all.
pub(crate) type Report = Option<Py<PyAny>>;

/// The state that the work shares with the thread that watches it.
#[derive(Default)]
pub(crate) struct Call {
    pub(crate) progress: Progress,
    cancelled: AtomicBool,
    deadline: Option<Instant>,
}

impl Call {
    /// A call that nobody watches, and that cancels itself if it takes too long for that.
    pub(crate) fn brief() -> Self {
        let deadline = Instant::now() + BRIEF;
        Self { progress: Progress::until(deadline), cancelled: false.into(), deadline: Some(deadline) }
    }

    /// Fails once the call has been interrupted.
    pub(crate) fn check(&self) -> Result<()> {
        if self.cancelled.load(Relaxed) || self.deadline.is_some_and(|deadline| Instant::now() > deadline) {
            Err(bbc::Error::Cancelled.into())
        } else {
            Ok(())
        }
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

/// Wakes the watcher when the work ends, even by a panic.
struct Running<'a>(&'a AtomicBool, Sender<Sender<()>>);

impl Drop for Running<'_> {
    fn drop(&mut self) {
        self.0.store(true, Relaxed);
        let _ = self.1.send(mpsc::channel().0);
    }
}

/// Runs `work` without the GIL. An exception from a signal handler or from `report` stops it, unless its change is final.
pub(crate) fn watched<T: Send>(
    py: Python<'_>,
    report: Report,
    work: impl FnOnce(&Call) -> Result<T> + Send,
) -> Result<T> {
    check_room(STACK_BYTES)?;
    let ((wake, mut woken), finished) = (mpsc::channel(), AtomicBool::new(false));
    let call = &Call { progress: Progress::asking(wake.clone()), ..Call::default() };
    thread::scope(|scope| {
        let running = Running(&finished, wake);
        let worker = thread::Builder::new().spawn_scoped(scope, move || {
            let _running = running;
            work(call)
        });
        let (worker, mut polled, mut is_final) = (worker.map_err(PyErr::from)?, Ok(()), false);
        loop {
            // The work waits before its commit for as long as this is held.
            let woken = &mut woken;
            let last_chance = py.detach(move || woken.recv_timeout(POLL));
            if finished.load(Relaxed) {
                break;
            }
            if polled.is_ok() && !is_final {
                polled = call.poll(py, &report);
            }
            if polled.is_err() {
                call.cancelled.store(true, Relaxed);
                call.progress.cancel();
            }
            is_final |= last_chance.is_ok();
        }
        let result = worker.join().unwrap_or_else(|payload| panic::resume_unwind(payload));
        polled?;
        result
    })
}

/// Runs `work` that cannot be cancelled and changes nothing. Ctrl-C leaves it to finish unheard.
pub(crate) fn abandonable<T: Send + 'static>(
    py: Python<'_>,
    work: impl FnOnce() -> T + Send + 'static,
) -> Result<T> {
    check_room(STACK_BYTES)?;
    let (running, mut finished) = mpsc::channel::<()>();
    let worker = thread::Builder::new().spawn(move || {
        let _running = running;
        work()
    });
    let worker = worker.map_err(PyErr::from)?;
    loop {
        let finished = &mut finished;
        if py.detach(move || finished.recv_timeout(POLL)) != Err(RecvTimeoutError::Timeout) {
            return Ok(worker.join().unwrap_or_else(|payload| panic::resume_unwind(payload)));
        }
        py.check_signals()?;
    }
}
