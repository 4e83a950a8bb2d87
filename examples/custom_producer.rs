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
    fn mark(&self, ids: Vec<i64>, state: &str, delay: Duration) -> Result<(), AckError> {
        let db = self.0.lock();
        let sql = "UPDATE outbox SET state = ?, due = unixepoch('subsec') + ? WHERE id = ?";
        let mark = |id| db.execute(sql, (state, delay.as_secs_f64(), id)).map(drop);
        ids.into_iter().try_for_each(mark).map_err(AckError::new)
    }
}

#[async_trait]
impl Acknowledger for Table {
    type Token = i64;

    async fn ack(&self, ids: Vec<i64>) -> Result<(), AckError> {
        self.mark(ids, "sent", Duration::ZERO)
    }

    /// The rows in this state are the dead-letter place.
    async fn reject(&self, ids: Vec<i64>) -> Result<(), AckError> {
        self.mark(ids, "failed", Duration::ZERO)
    }

    async fn requeue(&self, ids: Vec<i64>, delay: Duration) -> Result<(), AckError> {
        self.mark(ids, "waiting", delay)
    }

    fn origin(&self, id: &i64) -> Option<String> {
        Some(format!("outbox@{id}"))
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
        let db = self.0.acknowledger().0.lock();
        let mut claim = db.prepare_cached(
            "UPDATE outbox SET state = 'taken', deliveries = deliveries + 1
             WHERE id IN (
                 SELECT id FROM outbox WHERE state = 'waiting' AND due <= unixepoch('subsec')
                 ORDER BY due, id LIMIT ?
             ) RETURNING id, address, deliveries",
        )?;
        for row in claim.query_map([demand as i64], |row| row.try_into())? {
            let (id, address, deliveries) = row?;
            out.push(self.0.message(address, id).with_deliveries(deliveries));
        }
        out.flush();

        let unfinished = "SELECT count(*), count(*) FILTER (WHERE deliveries = 0)
                          FROM outbox WHERE state IN ('waiting', 'taken')";
        let (left, new): (i64, i64) = db.query_row(unfinished, [], |row| row.try_into())?;
        // This lets the run end, with an error, if the last rows keep failing.
        out.context().set_exhausted(new == 0);
        // After a call that emits nothing, the stage waits a little and calls again.
        Ok(if left == 0 { Flow::Done } else { Flow::Continue })
    }
}

async fn send(mail: &mut Message<String>) -> Result<(), Failure> {
    match mail.data.split_once('@') {
        None => Err(Failure::permanent("not an address")),
        Some(("help", _)) if !mail.is_redelivered() => Err("the mailbox is busy".into()),
        Some(_) => Ok(()),
    }
}

#[tokio::main]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    let table = Table(Arc::new(Mutex::new(Connection::open_in_memory()?)));
    table.0.lock().execute_batch(
        "CREATE TABLE outbox (
             id INTEGER PRIMARY KEY, address TEXT,
             state TEXT DEFAULT 'waiting', due REAL DEFAULT 0, deliveries INTEGER DEFAULT 0
         );
         INSERT INTO outbox (address) VALUES ('sales@example.com'), ('nowhere'), ('help@example.com')",
    )?;

    let pipeline = Pipeline::builder("outbox")
        .producer(Outbox(Acker::new(table.clone())))
        .process(send)
        .start()
        .await?;
    pipeline.join().await?;

    let summary =
        "SELECT group_concat(format('%s: %s on try %d', address, state, deliveries), char(10))
                   FROM outbox";
    println!("{}", table.0.lock().query_row(summary, [], |row| row.get::<_, String>(0))?);
    Ok(())
}
