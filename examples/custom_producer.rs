//! A producer over an outbox table, with an acknowledger that records what became of each row.

use parking_lot::Mutex;
use rusqlite::Connection;
use stage_broadway::{
    AckError, Acker, Acknowledger, Emitter, Failure, Flow, Message, Pipeline, Producer, async_trait,
};
use std::{sync::Arc, time::Duration};

/// In memory, so its calls do not block. Those on a file belong in `spawn_blocking`.
#[derive(Clone)]
struct Table(Arc<Mutex<Connection>>);

impl Table {
    fn mark(&self, ids: Vec<i64>, state: &str) -> Result<(), AckError> {
        let db = self.0.lock();
        let mark =
            |id| db.execute("UPDATE outbox SET state = ? WHERE id = ?", (state, id)).map(drop);
        ids.into_iter().try_for_each(mark).map_err(AckError::new)
    }
}

#[async_trait]
impl Acknowledger for Table {
    type Token = i64;

    async fn ack(&self, ids: Vec<i64>) -> Result<(), AckError> {
        self.mark(ids, "sent")
    }

    async fn reject(&self, ids: Vec<i64>) -> Result<(), AckError> {
        self.mark(ids, "failed")
    }

    async fn requeue(&self, ids: Vec<i64>, _delay: Duration) -> Result<(), AckError> {
        self.mark(ids, "new")
    }
}

struct Outbox(Acker<Table>);

impl Producer for Outbox {
    type Event = Message<String>;

    async fn handle_demand(
        &mut self,
        demand: usize,
        out: &mut Emitter<Self::Event>,
    ) -> Result<Flow, Failure> {
        // While a message is unsettled, its row may yet come back.
        let mut done = self.0.unsettled() == 0;
        let db = self.0.acknowledger().0.lock();
        let mut claim = db.prepare_cached(
            "UPDATE outbox SET state = 'taken'
             WHERE id IN (SELECT id FROM outbox WHERE state = 'new' LIMIT ?) RETURNING id, address",
        )?;
        for row in claim.query_map([demand as i64], |row| row.try_into())? {
            let (id, address) = row?;
            out.push(self.0.message(address, id));
            done = false;
        }
        // After a call that emits nothing, the stage waits a little and calls again.
        Ok(if done { Flow::Done } else { Flow::Continue })
    }
}

#[tokio::main]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    let table = Table(Arc::new(Mutex::new(Connection::open_in_memory()?)));
    table.0.lock().execute_batch(
        "CREATE TABLE outbox (id INTEGER PRIMARY KEY, address TEXT, state TEXT DEFAULT 'new');
         INSERT INTO outbox (address) VALUES ('sales@example.com'), ('nowhere'), ('help@example.com')",
    )?;

    let pipeline = Pipeline::builder("outbox")
        .producer(Outbox(Acker::new(table.clone())))
        .process(async |message| message.data.find('@').ok_or(Failure::permanent("not an address")))
        .start()
        .await?;
    pipeline.join().await?;

    let summary = "SELECT group_concat(address || ': ' || state, char(10)) FROM outbox";
    println!("{}", table.0.lock().query_row(summary, [], |row| row.get::<_, String>(0))?);
    Ok(())
}
