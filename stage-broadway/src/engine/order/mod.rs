//! Keeping the messages of a key in order.
//!
//! `live_keys` gives each order key that has a message in flight a small number, from a `key_table`.
//! A node lets one message of a number go at a time, with a `key_queue`. When a message goes back to
//! its source, its `recall` takes the later ones along.
//!
//! # Invariants
//!
//! - Two messages in flight have the same number exactly if they have the same key.
//! - A node passes a message on before it lets the next of its key go.
//!
//! No lock is taken under that of the live keys.

mod key_queue;
mod key_table;
mod live_keys;
mod recall;

pub(crate) use key_queue::KeyQueue;
pub(crate) use key_table::KeyTable;
pub(crate) use live_keys::Order;
