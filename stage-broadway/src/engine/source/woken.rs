use std::{
    sync::{
        Arc, OnceLock,
        atomic::{AtomicU64, Ordering::SeqCst},
    },
    task::{Context, Wake, Waker},
};

/// Which sources have woken the intake.
pub(super) struct WokenSources {
    /// A bit for each.
    words: Vec<AtomicU64>,
    intake: OnceLock<Waker>,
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
        let (WokenSources { words, intake }, bit) = (&*self.sources, 1 << (self.source % 64));
        if words[self.source / 64].fetch_or(bit, SeqCst) & bit == 0
            && let Some(intake) = intake.get()
        {
            intake.wake_by_ref();
        }
    }
}

impl WokenSources {
    pub(super) fn new(sources: usize) -> Arc<Self> {
        let words = (0..sources.div_ceil(64)).map(|_| AtomicU64::new(0)).collect();
        Arc::new(Self { words, intake: OnceLock::new() })
    }

    pub(super) fn waker(self: &Arc<Self>, source: usize) -> Waker {
        Arc::new(SourceWaker { sources: self.clone(), source }).into()
    }

    /// Has the task woken by each source that has news. Its waker must not change.
    #[inline]
    pub(super) fn register(&self, cx: &Context<'_>) {
        self.intake.get_or_init(|| cx.waker().clone());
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
