//! A producer, a producer-consumer and a consumer. The producer runs only as fast as it is asked
//! to.

use stage_core::{Consumer, Demand, Emitter, Events, Failure, Flow, Producer, ProducerConsumer};

struct Sentences(Vec<&'static str>);

impl Producer for Sentences {
    type Event = &'static str;

    async fn handle_demand(
        &mut self,
        demand: usize,
        out: &mut Emitter<Self::Event>,
    ) -> Result<Flow, Failure> {
        out.extend(self.0.drain(..demand.min(self.0.len())));
        Ok(if self.0.is_empty() { Flow::Done } else { Flow::Continue })
    }
}

struct Words;

impl ProducerConsumer for Words {
    type In = &'static str;
    type Out = &'static str;

    async fn handle_events(
        &mut self,
        events: Events<'_, Self::In>,
        out: &mut Emitter<Self::Out>,
    ) -> Result<(), Failure> {
        out.extend(events.flat_map(str::split_whitespace));
        Ok(())
    }
}

struct Count(usize);

impl Consumer for Count {
    type Event = &'static str;

    async fn handle_events(&mut self, events: Events<'_, Self::Event>) -> Result<(), Failure> {
        let words: Vec<_> = events.collect();
        println!("{words:?}");
        self.0 += words.len();
        Ok(())
    }
}

#[tokio::main]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    let text = Sentences(vec!["demand goes up", "and events come down"]);
    let sentences = stage_core::producer(text).start().await?;
    let words = stage_core::producer_consumer(Words)
        .subscribe_to(&sentences, Demand::default())
        .start()
        .await?;
    let count =
        stage_core::consumer(Count(0)).subscribe_to(&words, Demand::between(2, 4)).start().await?;
    println!("{} words", count.join().await?.0);
    Ok(())
}
