use smallvec::SmallVec;
use std::task::Waker;

pub(crate) type Wakers = SmallVec<[Waker; 4]>;

/// Where one task leaves its waker.
#[derive(Debug, Default)]
pub(crate) struct Bell(Option<Waker>);

impl Bell {
    #[inline]
    pub(crate) fn listen(&mut self, waker: &Waker) {
        self.0.get_or_insert_with(|| waker.clone());
    }

    #[inline]
    pub(crate) fn ring(&mut self, wakers: &mut Wakers) {
        if let Some(waker) = self.0.take() {
            wakers.push(waker);
        }
    }
}

#[derive(Debug, Default)]
pub(crate) struct Bells {
    pub(crate) intake: Bell,
    pub(crate) prepare: Bell,
    pub(crate) lookout: Bell,
    pub(crate) supervisor: Bell,
}
