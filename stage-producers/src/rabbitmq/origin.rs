use super::Delivery;

/// What tells a message from the others of its queue, and is the same in each of its deliveries.
///
/// AMQP has nothing of the kind. An id is optional and need not be unique, so the body counts too.
#[derive(Debug, Default)]
pub(super) struct Fingerprint {
    id: Option<String>,
    checksum: u32,
}

impl Fingerprint {
    pub(super) fn of(delivery: &Delivery) -> Self {
        Self { id: delivery.message_id.clone(), checksum: crc32fast::hash(&delivery.body) }
    }

    pub(super) fn origin(&self, queue: &str) -> String {
        match &self.id {
            Some(id) => format!("{queue}/{}#{:08x}", id.escape_debug(), self.checksum),
            None => format!("{queue}#{:08x}", self.checksum),
        }
    }
}
