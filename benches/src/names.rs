//! The names of settings.

use serde::Serialize;
use serde_json::json;

/// The name that an enum's variant has in the JSON files.
pub(crate) fn name_of(variant: &impl Serialize) -> String {
    json!(variant).as_str().unwrap_or_default().to_owned()
}
