pub use crate::support::*;
use async_nats::jetstream::{self, Context, consumer, stream};
pub use stage_core::{Action, Message, Status};
pub use stage_producers::{
    nats::{self, Delivery, Nats, Options},
    publish::Outgoing,
};

/// A stream on the shared server, which stores the subjects `NAME.>`.
pub struct Stream {
    pub name: String,
    pub context: Context,
    /// They publish to `NAME.in`, and read with the consumer `test`.
    pub options: Options,
}

impl Stream {
    pub async fn new() -> Self {
        let (url, name) = (variable("STAGE_NATS_URL"), unique());
        let context = jetstream::new(async_nats::connect(&url).await.unwrap());
        let options = Options::new().url(url).stream(&name).subject(format!("{name}.in"));
        let options = options.consumer("test").create(true).backoff_max(MS * 100);
        let stream = Self { name, context, options: options.requeue_min(MS * 50) };
        stream.create(stream::Config::default()).await;
        stream
    }

    pub async fn filled(count: usize) -> Self {
        let stream = Self::new().await;
        stream.publish((0..count).map(|number| number.to_string())).await;
        stream
    }

    pub async fn create(&self, config: stream::Config) {
        let (name, subjects) = (self.name.clone(), vec![self.subject(">")]);
        self.context.create_stream(stream::Config { name, subjects, ..config }).await.unwrap();
    }

    pub async fn delete(&self) {
        self.context.delete_stream(&self.name).await.unwrap();
    }

    pub fn subject(&self, end: &str) -> String {
        format!("{}.{end}", self.name)
    }

    pub async fn publish(&self, messages: impl IntoIterator<Item: Into<Outgoing>>) {
        let results = nats::publisher(self.options.clone()).unwrap().publish_many(messages).await;
        results.into_iter().for_each(Result::unwrap);
    }

    pub async fn add_consumer(&self, config: consumer::Config) {
        let config = consumer::Config { durable_name: Some("test".into()), ..config };
        self.context.create_consumer_on_stream(config, &self.name).await.unwrap();
    }

    pub async fn delete_consumer(&self) {
        self.context.delete_consumer_from_stream("test", &self.name).await.unwrap();
    }

    pub async fn consumer(&self) -> consumer::Info {
        let stream = self.context.get_stream(&self.name).await.unwrap();
        stream.consumer_info("test").await.unwrap()
    }

    pub fn producer(&self) -> Nats {
        Nats::new(self.options.clone())
    }

    /// The first so many messages.
    pub async fn read(&self, count: usize) -> Vec<Delivery> {
        let (_stage, mut probe) = probed(Nats::new(self.options.clone().consumer(unique()))).await;
        take(&mut probe, count).await.iter().map(|it| it.data.clone()).collect()
    }
}

pub fn texts(messages: &[Message<Delivery>]) -> Vec<&str> {
    messages.iter().map(|it| str::from_utf8(it.data.body()).unwrap()).collect()
}
