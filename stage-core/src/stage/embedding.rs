use super::{StageBuilder, role::Role};
use crate::control::Share;
use futures::future::BoxFuture;
use std::fmt;

/// How a stage runs as a part of its host.
pub struct Embedding {
    pub(super) share: Share,
    pub(super) gate: BoxFuture<'static, ()>,
    pub(super) spawn: Box<dyn FnOnce(BoxFuture<'static, ()>) + Send>,
}

impl Embedding {
    /// The stage's context tells of its `share`, and its `terminate` waits for `gate`. Once it has
    /// started, `spawn` gets its task, and must see to it that this runs.
    pub fn new(
        share: Share,
        gate: impl Future<Output = ()> + Send + 'static,
        spawn: impl FnOnce(BoxFuture<'static, ()>) + Send + 'static,
    ) -> Self {
        Self { share, gate: Box::pin(gate), spawn: Box::new(spawn) }
    }

    /// Embeds a stage, under the name that `rename` makes of its own.
    pub fn apply<R: Role>(
        self,
        stage: StageBuilder<R>,
        rename: impl FnOnce(&str) -> String,
    ) -> StageBuilder<R> {
        stage.embed(self, rename)
    }
}

impl fmt::Debug for Embedding {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Embedding").field(&self.share).finish()
    }
}
