use crate::SubscriptionId;

/// A queue of subscribers, any of whom can leave it in constant time.
///
/// It is a linked list, indexed by the subscribers' slots. A subscriber is cancelled before its slot
/// is used again, so no two in the queue share one.
#[derive(Debug, Default)]
pub(super) struct Turns {
    nodes: Vec<Node>,
    first: Option<usize>,
    last: Option<usize>,
    len: usize,
}

#[derive(Clone, Copy, Debug, Default)]
struct Node {
    /// `None` if the slot is not in the queue.
    id: Option<SubscriptionId>,
    previous: Option<usize>,
    next: Option<usize>,
}

impl Turns {
    pub(super) fn len(&self) -> usize {
        self.len
    }

    /// A subscriber that is in the queue already keeps its place.
    #[inline]
    pub(super) fn push_back(&mut self, id: SubscriptionId) {
        let slot = id.slot();
        if slot >= self.nodes.len() {
            self.nodes.resize(slot + 1, Node::default());
        }
        if self.nodes[slot].id.replace(id).is_some() {
            return;
        }
        self.nodes[slot].previous = self.last;
        match self.last.replace(slot) {
            Some(last) => self.nodes[last].next = Some(slot),
            None => self.first = Some(slot),
        }
        self.len += 1;
    }

    #[inline]
    pub(super) fn pop_front(&mut self) -> Option<SubscriptionId> {
        self.unlink(self.first?)
    }

    pub(super) fn remove(&mut self, id: SubscriptionId) {
        if self.nodes.get(id.slot()).is_some_and(|node| node.id == Some(id)) {
            self.unlink(id.slot());
        }
    }

    #[inline]
    fn unlink(&mut self, slot: usize) -> Option<SubscriptionId> {
        let Node { id, previous, next } = std::mem::take(&mut self.nodes[slot]);
        match previous {
            Some(previous) => self.nodes[previous].next = next,
            None => self.first = next,
        }
        match next {
            Some(next) => self.nodes[next].previous = previous,
            None => self.last = previous,
        }
        self.len -= 1;
        id
    }
}
