//! Serves a pipeline's metrics, health and stats over HTTP.

use axum::{Json, Router, http::StatusCode, routing::get};
use clap::Parser;
use metrics_exporter_prometheus::{Matcher, PrometheusBuilder};
use stage_broadway::{Batch, Batcher, CircuitBreaker, Message, Pipeline, Producer, RateLimit};
use std::{error::Error, process::ExitCode, time::Duration};
use tokio::{net::TcpListener, time::sleep};

/// Runs a pipeline, and serves /metrics, /health and /stats on loopback.
#[derive(Parser)]
struct Args {
    /// 0 takes any free port.
    #[arg(long, default_value_t = 9464)]
    port: u16,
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
        .failure_handler(async |_, _| Ok(()))
        .stop_on_signal()
        .start()
        .await?;

    let (for_health, for_stats, for_metrics) =
        (pipeline.clone(), pipeline.clone(), prometheus.clone());
    let health = async move || {
        let health = for_health.health();
        (if health.ready { StatusCode::OK } else { StatusCode::SERVICE_UNAVAILABLE }, Json(health))
    };
    let routes = Router::new()
        .route("/metrics", get(async move || for_metrics.render()))
        .route("/stats", get(async move || Json(for_stats.stats())))
        .route("/health", get(health));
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
