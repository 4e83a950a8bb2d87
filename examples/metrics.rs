//! Serves a pipeline's metrics, health, stats and recent failures over HTTP.

use axum::{Json, Router, extract::State, http::StatusCode, routing::get};
use clap::Parser;
use metrics_exporter_prometheus::{Matcher, PrometheusBuilder};
use stage_broadway::{
    Batch, Batcher, CircuitBreaker, Health, Message, Pipeline, Producer, RateLimit,
};
use std::{error::Error, process::ExitCode, time::Duration};
use tokio::{net::TcpListener, time::sleep};

/// Runs a pipeline, and serves /metrics, /health, /live, /stats and /failures on loopback.
#[derive(Parser)]
struct Args {
    /// 0 takes any free port.
    #[arg(long, default_value_t = 9464)]
    port: u16,
}

type Demo = State<Pipeline<u64>>;

fn answer(is_good: bool, health: Health) -> (StatusCode, Json<Health>) {
    (if is_good { StatusCode::OK } else { StatusCode::SERVICE_UNAVAILABLE }, Json(health))
}

/// For a readiness probe. An outage fails it.
async fn ready(pipeline: Demo) -> (StatusCode, Json<Health>) {
    let health = pipeline.health();
    answer(health.ready, health)
}

/// For a liveness probe. It fails only if a restart may help.
async fn live(pipeline: Demo) -> (StatusCode, Json<Health>) {
    let health = pipeline.health();
    answer(health.live, health)
}

async fn run(args: Args) -> Result<(), Box<dyn Error>> {
    // The recorder must be installed before the pipeline starts.
    let prometheus = PrometheusBuilder::new()
        .set_buckets_for_metric(Matcher::Suffix("_seconds".into()), &[0.001, 0.01, 0.1, 1.0, 10.0])?
        .set_buckets_for_metric(Matcher::Suffix("_size".into()), &[1.0, 10.0, 100.0, 1000.0])?
        .install_recorder()?;

    let pipeline = Pipeline::builder("demo")
        .producer(stage_producers::iter(1_u64..).map(Message::new))
        .max_in_flight_weight(64 * 1024, |message| size_of_val(&message.data) as u64)
        .rate_limit(RateLimit::new(20, Duration::from_millis(100)))
        .process(async |message| {
            sleep(Duration::from_millis(message.data % 10)).await;
            if message.data % 50 == 0 { Err("unlucky".into()) } else { Ok(()) }
        })
        .circuit_breaker(CircuitBreaker::after(5))
        .batcher(Batcher::new("store", async |_: &mut Batch<()>| Ok(())).size(25))
        .stop_on_signal()
        .start()
        .await?;

    let metrics = prometheus.clone();
    let routes = Router::new()
        .route("/metrics", get(async move || metrics.render()))
        .route("/health", get(ready))
        .route("/live", get(live))
        .route("/stats", get(async |pipeline: Demo| Json(pipeline.stats())))
        .route("/failures", get(async |pipeline: Demo| Json(pipeline.recent_failures())))
        .with_state(pipeline.clone());
    let listener = TcpListener::bind(("127.0.0.1", args.port)).await;
    let listener =
        listener.map_err(|error| format!("cannot listen: {error}; choose another --port"))?;
    println!("serving http://{}/metrics", listener.local_addr()?);
    tokio::spawn(axum::serve(listener, routes).into_future());

    // The exporter keeps every sample until it is scraped, or told to tidy up.
    while tokio::time::timeout(Duration::from_secs(5), pipeline.join()).await.is_err() {
        prometheus.run_upkeep();
    }
    Ok(pipeline.join().await.map(drop)?)
}

#[tokio::main]
async fn main() -> ExitCode {
    stage_examples::report(run(Args::parse())).await
}
