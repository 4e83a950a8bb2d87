//! What the transport of one connection has read, for the tasks that use the connection.

use super::{Delivery, envelope};
use futures::channel::mpsc::{UnboundedReceiver, UnboundedSender, unbounded};
use parking_lot::Mutex;
use std::{
    collections::HashMap,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
};

/// A delivery as it was on the wire.
#[derive(Debug, PartialEq)]
pub(super) struct Encoded {
    pub(super) consumer_tag: String,
    pub(super) delivery_tag: u64,
    pub(super) redelivered: bool,
    /// The exchange, routing key and properties.
    pub(super) envelope: Vec<u8>,
    pub(super) body: Vec<u8>,
}

impl Encoded {
    pub(super) fn decode(self) -> Delivery {
        let Self { consumer_tag, delivery_tag, redelivered, envelope, body } = self;
        let mut it = Delivery { consumer_tag, delivery_tag, redelivered, ..Delivery::new(body) };
        envelope::decode(&envelope, &mut it);
        it
    }
}

/// One channel's deliveries, in the groups that were read together. The prefetch bounds them.
pub(super) type Deliveries = UnboundedReceiver<Vec<Encoded>>;

/// Clones share it.
#[derive(Clone, Default)]
pub(super) struct Inbound(Arc<Shared>);

#[derive(Default)]
struct Shared {
    channels: Mutex<HashMap<u16, UnboundedSender<Vec<Encoded>>>>,
    bytes: AtomicU64,
}

impl Inbound {
    /// Keeps this channel's deliveries from lapin. They are discarded once the result is dropped.
    pub(super) fn watch(&self, channel: u16) -> Deliveries {
        let (sender, deliveries) = unbounded();
        self.0.channels.lock().insert(channel, sender);
        deliveries
    }

    pub(super) fn is_watched(&self, channel: u16) -> bool {
        self.0.channels.lock().contains_key(&channel)
    }

    pub(super) fn deliver(&self, channel: u16, group: Vec<Encoded>) {
        if let Some(sender) = self.0.channels.lock().get(&channel) {
            // With no receiver the channel is closing, and the broker takes them back.
            let _ = sender.unbounded_send(group);
        }
    }

    pub(super) fn note_read(&self, count: usize) {
        self.0.bytes.fetch_add(count as u64, Relaxed);
    }

    /// The socket has taken so many bytes at once. It would take a few from a dead link too.
    pub(super) fn note_written(&self, count: usize) {
        if count >= 4096 {
            self.0.bytes.fetch_add(count as u64, Relaxed);
        }
    }

    /// A count that grows whenever the broker sends anything but a heartbeat, or takes a large write.
    pub(super) fn progress(&self) -> u64 {
        self.0.bytes.load(Relaxed)
    }
}
