//! The threads of one call. None outlives it, so a forked child inherits no pool.

use std::sync::{Mutex, PoisonError};

use bbc_storage::internal::check_room;

use crate::api::{Error, Progress, Result, WorkOptions};

/// More threads than this cannot help, and might not start.
const MAX_THREADS: usize = 1024;
/// So many rows are not worth a thread. Preparing, assigning and encoding take them in one piece.
pub(crate) const FEW_ROWS: usize = 32;
/// What Rust gives a new thread.
const STACK_BYTES: usize = 2 << 20;

impl WorkOptions {
    /// The threads for this many independent tasks.
    pub(crate) fn thread_count(&self, tasks: usize) -> Result<usize> {
        match self.threads {
            Some(0) => Err(Error::invalid("threads must be at least 1")),
            _ if tasks <= 1 => Ok(1),
            Some(threads) => Ok(threads.min(tasks).min(MAX_THREADS)),
            None => Ok(std::thread::available_parallelism().map_or(1, usize::from).min(tasks)),
        }
    }
}

/// What a call that changes rows works with.
pub(crate) struct Workers {
    /// `None` for a few rows.
    pool: Option<rayon::ThreadPool>,
    pub(crate) progress: Progress,
}

impl Workers {
    /// Threads for about this many rows. For no more than [`FEW_ROWS`] there are none, and the work must not be shared out.
    pub(crate) fn new(options: &WorkOptions, rows: usize) -> Result<Self> {
        let threads = options.thread_count(rows.div_ceil(FEW_ROWS))?;
        if rows <= FEW_ROWS {
            return Ok(Self { pool: None, progress: options.progress.clone() });
        }
        check_room(threads * STACK_BYTES)?;
        let pool =
            rayon::ThreadPoolBuilder::new().num_threads(threads).build().map_err(std::io::Error::other)?;
        Ok(Self { pool: Some(pool), progress: options.progress.clone() })
    }

    /// Runs `work` with these threads as the current rayon pool.
    pub(crate) fn run<R: Send>(&self, work: impl FnOnce() -> R + Send) -> R {
        match &self.pool {
            Some(pool) => pool.install(work),
            None => work(),
        }
    }
}

/// Does `work` for each task, on the calling thread and on others: at most one for each of `workers`, whose memory
/// that thread uses.
pub(crate) fn share_out<W: Send, T: Send>(
    workers: &mut [W],
    mut tasks: impl Iterator<Item = T> + Send,
    work: impl Fn(&mut W, T) -> Result<()> + Sync,
) -> Result<()> {
    let threads = workers.len().min(tasks.size_hint().1.unwrap_or(usize::MAX));
    let Some((own, others)) = workers[..threads].split_first_mut() else { return Ok(()) };
    if others.is_empty() {
        return tasks.try_for_each(|task| work(own, task));
    }
    let tasks = Mutex::new(tasks);
    let next = || tasks.lock().unwrap_or_else(PoisonError::into_inner).next();
    let run = |worker: &mut W| std::iter::from_fn(next).try_for_each(|task| work(worker, task));
    std::thread::scope(|scope| {
        // A thread that cannot start leaves its share to the others.
        let start = |worker| std::thread::Builder::new().spawn_scoped(scope, || run(worker)).ok();
        let others: Vec<_> = others.iter_mut().filter_map(start).collect();
        let own = run(own);
        let joined = others
            .into_iter()
            .map(|other| other.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic)));
        joined.fold(own, Result::and)
    })
}
