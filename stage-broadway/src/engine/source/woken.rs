use futures::task::AtomicWaker;
use std::{
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::SeqCst},
    },
    task::{Context, Wake, Waker},
};

/// Which sources have woken the intake.
pub(super) struct WokenSources {
    /// A bit for each.
    words: Vec<AtomicU64>,
    intake: AtomicWaker,
}

struct SourceWaker {
    sources: Arc<WokenSources>,
    source: usize,
}

impl Wake for SourceWaker {
    fn wake(self: Arc<Self>) {
        self.wake_by_ref();
    }

    fn wake_by_ref(self: &Arc<Self>) {
        self.sources.words[self.source / 64].fetch_or(1 << (self.source % 64), SeqCst);
        self.sources.intake.wake();
    }
}

impl WokenSources {
    pub(super) fn new(sources: usize) -> Arc<Self> {
        let words = (0..sources.div_ceil(64)).map(|_| AtomicU64::new(0)).collect();
        Arc::new(Self { words, intake: AtomicWaker::new() })
    }

    pub(super) fn waker(self: &Arc<Self>, source: usize) -> Waker {
        Arc::new(SourceWaker { sources: self.clone(), source }).into()
    }

    /// Has the task woken by the next source that has news.
    #[inline]
    pub(super) fn register(&self, cx: &Context<'_>) {
        self.intake.register(cx.waker());
    }

    /// Calls `each` with those that have woken it since the last call.
    #[inline]
    pub(super) fn drain(&self, mut each: impl FnMut(usize)) {
        for (index, word) in self.words.iter().enumerate() {
            let mut bits = if word.load(SeqCst) == 0 { 0 } else { word.swap(0, SeqCst) };
            while bits != 0 {
                each(index * 64 + bits.trailing_zeros() as usize);
                bits &= bits - 1;
            }
        }
    }
}
