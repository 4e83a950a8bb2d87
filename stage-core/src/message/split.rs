//! Filtering and splitting messages where nothing can be awaited.

use super::{BulkSettlement, Message, Outcome, PartEnd, Receipt, Wholes};
use parking_lot::Mutex;
use std::sync::Arc;

impl<T> Message<T> {
    /// Settles the message without waiting, and gives its data back. The source is told in the
    /// background, and an error of the acknowledger is logged and counted.
    pub fn settle(self, outcome: Outcome) -> T {
        let (data, receipt) = Receipt::detach(self);
        settle_later(receipt, outcome);
        data
    }

    /// The same message with the data that `f` gives. With `None`, the message has succeeded.
    pub fn filter_map<U>(self, f: impl FnOnce(T) -> Option<U>) -> Option<Message<U>> {
        let (data, receipt) = Receipt::detach(self);
        let Some(data) = f(data) else {
            settle_later(receipt, Outcome::Succeeded);
            return None;
        };
        Some(receipt.attach(data))
    }

    /// A message for each item that `f` gives, with the same order key and lease.
    ///
    /// The source is told once, when all of them are settled. The message has succeeded if they all
    /// have, or if there are none. It has failed if any has. Otherwise it goes back.
    ///
    /// ```
    /// use stage_core::{Message, transform_fn};
    ///
    /// let words = transform_fn(|line: Message<String>| {
    ///     Ok(line.flat_map(|text| Vec::from_iter(text.split_whitespace().map(str::to_owned))))
    /// });
    /// ```
    pub fn flat_map<I: IntoIterator>(self, f: impl FnOnce(T) -> I) -> Vec<Message<I::Item>> {
        let (data, receipt) = Receipt::detach(self);
        let mut items = Vec::from_iter(f(data));
        if items.len() < 2 {
            return Vec::from_iter(receipt.attach(()).filter_map(|()| items.pop()));
        }
        let (model, key) = (receipt.part(), receipt.order_key());
        let whole = Whole { receipt, outcome: Outcome::Succeeded, parts: items.len() };
        let whole = Arc::new(Mutex::new(Some(whole)));
        let part = |item| {
            let mut part = model.part();
            key.into_iter().for_each(|key| part.set_order_key(key));
            part.link(whole.clone(), 0);
            part.attach(item)
        };
        items.into_iter().map(part).collect()
    }
}

fn settle_later(mut receipt: Receipt, outcome: Outcome) {
    let mut settlement = BulkSettlement::default();
    settlement.add(&mut receipt, outcome);
    settlement.deliver_later();
}

/// A message that was split, and how many of its parts are unsettled.
struct Whole {
    receipt: Receipt,
    outcome: Outcome,
    parts: usize,
}

impl Wholes for Mutex<Option<Whole>> {
    fn end_part(&self, _: u64, end: PartEnd, settlement: &mut BulkSettlement) {
        let done = self.lock().take_if(|whole| {
            end.join(&mut whole.receipt, &mut whole.outcome);
            whole.parts -= 1;
            whole.parts == 0
        });
        if let Some(Whole { mut receipt, outcome, .. }) = done {
            settlement.add(&mut receipt, outcome);
        }
    }
}
