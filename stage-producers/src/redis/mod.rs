//! Redis Streams: the producer [`Redis`], and a [`publisher()`].
//! Needs the feature `redis`.

// The `reader` has the `fetcher` take entries from the `group` on demand, and waits on its `watch`
// when there are none. Each entry is among the `holds`, which the `keeper` renews, until the
// `settler` has parked it, written it to the `dead_letters`, or passed it to the `acks`.
//
// An entry that goes back stays pending in the group, under a consumer whose name says when it is
// due. So a delay survives this process, and takes neither its memory nor a key of its own.

mod acks;
mod connection;
mod dead_letters;
mod delivery;
mod due;
mod endpoint;
mod error;
mod fetcher;
mod group;
mod holds;
mod id;
mod keeper;
mod options;
mod plan;
mod producer;
mod publisher;
mod reader;
mod reply;
mod settler;
mod watch;

pub use delivery::Delivery;
pub use options::{Options, Start};
pub use producer::Redis;
pub use publisher::publisher;
