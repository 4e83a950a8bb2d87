//! Takes the server's replies apart. Each function gives `None` for one of another shape.

use super::{Delivery, id::Id};
use redis::Value;
use stage_core::Failure;
use std::{mem, time::Duration};

/// Applies `parse`, and makes a failure of its `None`.
pub(super) fn parse<T>(reply: Value, parse: impl FnOnce(Value) -> Option<T>) -> Result<T, Failure> {
    parse(reply).ok_or_else(|| "the server's reply is not one that Redis 7 would give".into())
}

/// Nil is an empty list.
pub(super) fn list(value: Value) -> Option<Vec<Value>> {
    match value {
        Value::Array(values) => Some(values),
        Value::Nil => Some(Vec::new()),
        _ => None,
    }
}

pub(super) fn tuple<const N: usize>(value: Value) -> Option<[Value; N]> {
    list(value)?.try_into().ok()
}

pub(super) fn bytes(value: Value) -> Option<Vec<u8>> {
    if let Value::BulkString(bytes) = value { Some(bytes) } else { None }
}

pub(super) fn count(value: Value) -> Option<usize> {
    if let Value::Int(count) = value { count.try_into().ok() } else { None }
}

/// Milliseconds. Here `None` also stands for the scripts' -1, which means never.
pub(super) fn wait(value: Value) -> Option<Duration> {
    if let Value::Int(millis @ 0..) = value {
        Some(Duration::from_millis(millis as u64))
    } else {
        None
    }
}

pub(super) fn id(value: Value) -> Option<Id> {
    Id::parse(&bytes(value)?)
}

pub(super) fn entry(value: Value, receive_count: u32) -> Option<Delivery> {
    let [entry_id, fields] = tuple(value)?;
    let take = |value: &mut Value| bytes(mem::take(value)).unwrap_or_default();
    let mut fields = list(fields)?;
    let fields = fields.as_chunks_mut().0.iter_mut().map(|[name, value]| (take(name), take(value)));
    Some(Delivery { id: id(entry_id)?, fields: fields.collect(), receive_count })
}

/// The entries that a read of one stream has brought.
pub(super) fn entries(value: Value) -> Option<Vec<Delivery>> {
    let Some(stream) = list(value)?.pop() else { return Some(Vec::new()) };
    let [_, entries] = tuple(stream)?;
    list(entries)?.into_iter().map(|it| entry(it, 1)).collect()
}

/// The value of this name, in a list of names and values.
pub(super) fn property(list: &[Value], name: &str) -> Option<Vec<u8>> {
    let is_named = |it: &Value| matches!(it, Value::BulkString(it) if it == name.as_bytes());
    list.as_chunks().0.iter().find(|[it, _]| is_named(it)).and_then(|[_, it]| bytes(it.clone()))
}
