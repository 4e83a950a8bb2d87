use crate::{CancelReason, SubscriptionId};
use std::collections::BTreeMap;

/// Past this many waiting notices, a subscriber that came and went is not announced.
const BACKLOG: usize = 1024;

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Notice {
    Joined(SubscriptionId),
    Left(SubscriptionId, CancelReason),
}

/// What a stage has yet to hear of its subscribers, oldest first.
#[derive(Default)]
pub(crate) struct Notices {
    by_number: BTreeMap<u64, Notice>,
    /// The number of each `Joined` in `by_number`.
    joined: BTreeMap<SubscriptionId, u64>,
    next_number: u64,
}

impl Notices {
    pub(crate) fn len(&self) -> usize {
        self.by_number.len()
    }

    pub(super) fn push_back(&mut self, notice: Notice) {
        match &notice {
            Notice::Joined(id) => {
                self.joined.insert(*id, self.next_number);
            }
            Notice::Left(id, _) => {
                if self.len() > BACKLOG
                    && let Some(number) = self.joined.remove(id)
                {
                    self.by_number.remove(&number);
                    return;
                }
            }
        }
        self.by_number.insert(self.next_number, notice);
        self.next_number += 1;
    }

    pub(crate) fn pop_front(&mut self) -> Option<Notice> {
        let (_, notice) = self.by_number.pop_first()?;
        if let Notice::Joined(id) = &notice {
            self.joined.remove(id);
        }
        Some(notice)
    }
}
