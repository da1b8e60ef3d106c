//! Turns panics in parsers that are not ours into errors.

use std::cell::Cell;
use std::panic::{self, AssertUnwindSafe};
use std::sync::Once;

use crate::{Error, Result};

thread_local! {
    static GUARDED: Cell<bool> = const { Cell::new(false) };
}

/// Runs `parse`, and reports a panic in it as damage to a file of this `format`, without printing it.
pub(crate) fn guarded<T>(format: &str, parse: impl FnOnce() -> Result<T>) -> Result<T> {
    static QUIET_HOOK: Once = Once::new();
    QUIET_HOOK.call_once(|| {
        let previous = panic::take_hook();
        panic::set_hook(Box::new(move |info| {
            if !GUARDED.get() {
                previous(info);
            }
        }));
    });
    let was_guarded = GUARDED.replace(true);
    // A reader is dropped after its first error, so nobody sees the state that a panic leaves.
    let outcome = panic::catch_unwind(AssertUnwindSafe(parse));
    GUARDED.set(was_guarded);
    outcome.unwrap_or_else(|_| Err(Error::damaged(format, "the file is damaged")))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_panic_becomes_a_format_error() {
        let error = guarded::<()>("Parquet", || panic!("out of bounds")).unwrap_err();
        assert_eq!(error.to_string(), "cannot be read as Parquet: the file is damaged");
        assert!(!GUARDED.get());
    }
}
