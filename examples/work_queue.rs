//! A rate-limited crawler of a made-up site, whose jobs add to their own queue.

use parking_lot::Mutex;
use stage_producers::{RateLimit, WorkQueue};
use std::{collections::HashSet, sync::Arc, time::Duration};

async fn fetch_links(page: u32) -> [u32; 2] {
    tokio::time::sleep(Duration::from_millis(30)).await;
    [page * 2 % 30, (page * 2 + 1) % 30]
}

#[tokio::main]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    let seen = Arc::new(Mutex::new(HashSet::from([1])));
    let pages = seen.clone();
    let crawler = WorkQueue::builder()
        .workers(4)
        .rate_limit(RateLimit::per_second(20))
        .start_recursive(async move |page, queue: WorkQueue<u32>| {
            let links = fetch_links(page).await;
            println!("page {page} links to {links:?}");
            for link in links.into_iter().filter(|&link| pages.lock().insert(link)) {
                // With `push`, every worker could end up waiting for room that only a worker can
                // make.
                let _ = queue.force_push(link);
            }
        })?;

    crawler.push(1).await?;
    crawler.wait_idle().await;
    println!("{} pages", seen.lock().len());
    Ok(())
}
