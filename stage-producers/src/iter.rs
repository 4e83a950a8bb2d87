use crate::MAX_PER_CALL;
use stage_core::{Emitter, Failure, Flow, Producer};
use std::fmt;

/// A producer of the items of an iterator, which is advanced only as far as demand goes.
///
/// It runs on the async threads, so it must not block.
pub fn iter<I: IntoIterator>(items: I) -> Iter<I::IntoIter> {
    Iter(items.into_iter())
}

/// The producer that [`iter`] makes.
pub struct Iter<I>(I);

impl<I: Iterator<Item: Send + 'static> + Send + 'static> Producer for Iter<I> {
    type Event = I::Item;

    async fn handle_demand(
        &mut self,
        demand: usize,
        out: &mut Emitter<I::Item>,
    ) -> Result<Flow, Failure> {
        let (wanted, mut count) = (demand.min(MAX_PER_CALL), 0);
        out.extend(self.0.by_ref().take(wanted).inspect(|_| count += 1));
        let done = count < wanted || self.0.size_hint().1 == Some(0);
        Ok(if done { Flow::Done } else { Flow::Continue })
    }
}

impl<I> fmt::Debug for Iter<I> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Iter").finish_non_exhaustive()
    }
}
