use crate::MAX_PER_CALL;
use stage_core::{Emitter, Failure, Flow, Producer, StageContext};
use std::fmt;

/// A producer of the items of an iterator, which is advanced only as far as demand goes.
///
/// It runs on the async threads, so it must not block.
pub fn iter<I: IntoIterator>(items: I) -> Iter<I::IntoIter> {
    Iter(Rationed { items: items.into_iter(), ration: 0 })
}

/// The producer that [`iter`] makes.
pub struct Iter<I>(Rationed<I>);

/// Like `take` on a borrowed iterator, but with one pointer less, which lets the loop be
/// vectorized.
struct Rationed<I> {
    items: I,
    ration: usize,
}

impl<I: Iterator> Iterator for Rationed<I> {
    type Item = I::Item;

    #[inline]
    fn next(&mut self) -> Option<I::Item> {
        let left = self.ration.checked_sub(1)?;
        self.items.next().inspect(|_| self.ration = left)
    }

    #[inline]
    fn size_hint(&self) -> (usize, Option<usize>) {
        (self.items.size_hint().0.min(self.ration), Some(self.ration))
    }
}

impl<I: Iterator<Item: Send + 'static> + Send + 'static> Producer for Iter<I> {
    type Event = I::Item;

    async fn init(&mut self, context: &StageContext) -> Result<(), Failure> {
        context.allow_prefetch();
        Ok(())
    }

    async fn handle_demand(
        &mut self,
        demand: usize,
        out: &mut Emitter<I::Item>,
    ) -> Result<Flow, Failure> {
        self.0.ration = demand.min(MAX_PER_CALL);
        out.extend(&mut self.0);
        let done = self.0.ration > 0 || self.0.items.size_hint().1 == Some(0);
        Ok(if done { Flow::Done } else { Flow::Continue })
    }
}

impl<I> fmt::Debug for Iter<I> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Iter").finish_non_exhaustive()
    }
}
