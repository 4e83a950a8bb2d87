//! Splitting, copying and reading the outputs.

use super::PipelineBuilder;
use crate::{
    Batcher, Outputs, Pipeline, PipelineError, SettingError,
    config::Link,
    engine::{self, Chain, Plan},
};

/// Splitting, copying and reading the outputs.
impl<T: Send + 'static, U: Send + 'static> PipelineBuilder<T, U> {
    /// Turns each output into its items, which go on separately as *parts* of their message. With
    /// an `Option`, that filters.
    ///
    /// ```
    /// use stage_broadway::{Message, Pipeline, Producer};
    ///
    /// # #[tokio::main(flavor = "current_thread")]
    /// # async fn main() -> Result<(), Box<dyn std::error::Error>> {
    /// let pipeline = Pipeline::builder("ranges")
    ///     .producer(stage_producers::iter([3, 0, 1000]).map(Message::new))
    ///     .process(async |message| Ok(0..message.data))
    ///     .flatten()
    ///     .then("square", async |part| Ok(part.data * part.data))
    ///     .start()
    ///     .await?;
    /// assert_eq!(pipeline.join().await?.succeeded, 3);
    /// assert_eq!(pipeline.stats().flattens[0].parts, 1003);
    /// # Ok(())
    /// # }
    /// ```
    ///
    /// Parts inherit the order key. They are drawn as there is room, on an async thread, so the
    /// iterator may be long but must not block.
    ///
    /// The message succeeds when all its parts have, at once if it has none. When a part fails for
    /// good, those that wait for a step or a batch are dropped. Once the running ones have ended,
    /// the message fails, once.
    pub fn flatten<V: Send + 'static>(self) -> PipelineBuilder<T, V>
    where
        U: IntoIterator<Item = V, IntoIter: Send>, // have the step return a `Vec`, an `Option` or an iterator
    {
        self.link("flatten", Link::Flatten, Chain::flatten)
    }

    /// Gives a batcher a clone of each output that its [`when`](Batcher::when) accepts, while the
    /// output goes on.
    ///
    /// The message is settled when both are done, and fails if either does. The batcher's retries
    /// repeat nothing else.
    pub fn tee(mut self, batcher: Batcher<U>) -> Self
    where
        U: Clone, // the batcher gets a clone; derive `Clone`, or have the step return an `Arc`
    {
        let Plan { common, steps, .. } = &mut self.0;
        let index = common.config.batchers.len();
        common.config.batchers.push(batcher.config);
        common.config.links.push(Link::Tee(index));
        common.follows_batcher = true;
        *steps = steps.take().map(|chain| chain.tee(index, batcher.plan));
        self
    }

    /// Has the outputs reach the batchers or the stream in the order in which their messages were
    /// received, while the steps stay concurrent. It applies wherever it is declared.
    ///
    /// Failed messages are left out. An output that waits for its turn counts in the budget, so one
    /// slow message holds up the pipeline in the end.
    pub fn keep_order(mut self) -> Self {
        self.0.common.config.keeps_order = true;
        self
    }

    /// Like [`start`](Self::start), for a pipeline that ends in a stream instead of batchers.
    ///
    /// ```
    /// use futures::StreamExt;
    /// use stage_broadway::{Message, Pipeline, Producer};
    ///
    /// # #[tokio::main(flavor = "current_thread")]
    /// # async fn main() -> Result<(), Box<dyn std::error::Error>> {
    /// let (pipeline, mut outputs) = Pipeline::builder("lengths")
    ///     .producer(stage_producers::iter(["one", "three"]).map(Message::new))
    ///     .process(async |message| Ok(message.data.len()))
    ///     .start_stream()
    ///     .await?;
    /// while let Some(mut output) = outputs.next().await {
    ///     println!("{}", output.data);
    ///     output.ack().await?;
    /// }
    /// assert_eq!(pipeline.join().await?.succeeded, 2);
    /// # Ok(())
    /// # }
    /// ```
    ///
    /// A message counts in the budget until it is settled. The default budget leaves room for 1,000
    /// that the reader holds.
    pub async fn start_stream(self) -> Result<(Pipeline<T>, Outputs<U>), PipelineError> {
        let (running, reader) = engine::start_stream(self.0).await?;
        Ok((Pipeline::new(running), Outputs(reader)))
    }

    /// Adds a link that may change the type of the output, which no batcher may come before.
    pub(super) fn link<V>(
        self,
        setting: &str,
        link: Link,
        add: impl FnOnce(Chain<T, U>) -> Chain<T, V>,
    ) -> PipelineBuilder<T, V> {
        let Plan { mut common, steps, batchers } = self.0;
        if !batchers.is_empty() {
            let problem = "is declared after a batcher; batchers come after the last step, \
                           or are added with `tee`";
            common.misplaced.get_or_insert(SettingError::new(setting, problem));
        }
        common.config.links.push(link);
        PipelineBuilder(Plan { common, steps: steps.map(add), batchers: Vec::new() })
    }
}
