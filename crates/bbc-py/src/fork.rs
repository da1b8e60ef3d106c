//! Lets `os.fork` wait until no other thread is inside an index.
//!
//! A child has only the thread that forked. It would wait for ever on a lock that another thread
//! held, and could see half of a change.

use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::thread;
use std::time::Duration;

use pyo3::prelude::*;

use crate::call::Call;
use crate::errors::Result;

static VISITS: AtomicUsize = AtomicUsize::new(0);
static FORKS: AtomicUsize = AtomicUsize::new(0);
const NAP: Duration = Duration::from_millis(1);

/// Holds off forks while it lives.
pub(crate) struct Visit(());

impl Visit {
    /// Fails while a fork is under way.
    pub(crate) fn try_begin() -> Option<Self> {
        VISITS.fetch_add(1, SeqCst);
        Some(Self(())).filter(|_| FORKS.load(SeqCst) == 0)
    }

    pub(crate) fn begin(call: &Call) -> Result<Self> {
        call.wait(|| {
            Self::try_begin().or_else(|| {
                thread::sleep(NAP);
                None
            })
        })
    }
}

impl Drop for Visit {
    fn drop(&mut self) {
        VISITS.fetch_sub(1, SeqCst);
    }
}

#[pyfunction]
pub(crate) fn before_fork(py: Python<'_>) {
    FORKS.fetch_add(1, SeqCst);
    while VISITS.load(SeqCst) > 0 {
        py.detach(|| thread::sleep(NAP));
    }
}

#[pyfunction]
pub(crate) fn after_fork(in_child: bool) {
    if in_child {
        // What other threads had counted did not come along.
        VISITS.store(0, SeqCst);
        FORKS.store(0, SeqCst);
    } else {
        // The hooks may have been registered while this fork was already under way.
        let _ = FORKS.fetch_update(SeqCst, SeqCst, |forks| forks.checked_sub(1));
    }
}
