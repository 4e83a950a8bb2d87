//! Writes an item as JSON, if the same item can be read back.

mod fingerprint;

use fingerprint::fingerprint;
use serde::{Serialize, de::DeserializeOwned};

/// The error leaves out serde's message, which can quote the item.
pub(super) fn encode<T: Serialize + DeserializeOwned>(item: &T) -> Result<String, &'static str> {
    let json = serde_json::to_string(item).map_err(|_| {
        "the item cannot be written as JSON; look for a map whose keys are not strings or numbers"
    })?;
    let copy: T = serde_json::from_str(&json).map_err(|_| {
        "the item cannot be read back from its JSON; look for a NaN, an infinity, nesting deeper \
         than 127, or serde attributes that differ between writing and reading"
    })?;
    let original = fingerprint(item);
    // An item that is written differently each time, as an encrypted one is, cannot be compared.
    if fingerprint(&copy) != original && fingerprint(item) == original {
        return Err(
            "the item would come back changed from JSON; look for a NaN, an infinity or a \
                    null inside `Some`, or an untagged enum whose variants look alike",
        );
    }
    Ok(json)
}
