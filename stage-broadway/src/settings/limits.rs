//! What a file may cost to read. An error is what to say after the file's name.

use super::file::Table;
use config::ValueKind;

pub(super) const MAX_FILE_SIZE: usize = 1 << 20;
const MAX_DEPTH: usize = 64;
const MAX_VALUES: usize = 200_000;
const MAX_EXPANDED_SIZE: usize = 4 << 20;

pub(super) fn check_file_size(bytes: usize) -> Result<(), String> {
    within(bytes, MAX_FILE_SIZE, || {
        format!("is larger than the limit of {} MiB; split it", MAX_FILE_SIZE >> 20)
    })
}

/// `depth` counts the tables and lists around a value, the file's own table included.
pub(super) fn check_depth(depth: usize) -> Result<(), String> {
    within(depth, MAX_DEPTH, too_deep)
}

pub(super) fn too_deep() -> String {
    format!("is nested deeper than the limit of {MAX_DEPTH} levels; flatten it")
}

pub(super) fn check_values(values: usize) -> Result<(), String> {
    within(values, MAX_VALUES, || {
        format!("has more than the limit of {MAX_VALUES} values; split it")
    })
}

/// For the totals of a YAML file in which each alias counts as a copy of its anchor.
pub(super) fn check_expansion(values: usize, bytes: usize) -> Result<(), String> {
    let past = |limit| format!("expands past the limit of {limit}; use fewer or smaller aliases");
    within(values, MAX_VALUES, || past(format!("{MAX_VALUES} values")))?;
    within(bytes, MAX_EXPANDED_SIZE, || past(format!("{} MiB", MAX_EXPANDED_SIZE >> 20)))
}

pub(super) fn check_tree(root: &Table) -> Result<(), String> {
    let mut unseen = Vec::from_iter(root.values().map(|value| (value, 1)));
    let mut values = 0;
    while let Some((value, depth)) = unseen.pop() {
        values += 1;
        check_values(values)?;
        match &value.kind {
            ValueKind::Table(table) => unseen.extend(table.values().map(|it| (it, depth + 1))),
            ValueKind::Array(items) => unseen.extend(items.iter().map(|it| (it, depth + 1))),
            _ => continue,
        }
        check_depth(depth + 1)?;
    }
    Ok(())
}

fn within(amount: usize, limit: usize, error: impl FnOnce() -> String) -> Result<(), String> {
    if amount > limit { Err(error()) } else { Ok(()) }
}
