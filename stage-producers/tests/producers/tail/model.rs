use super::*;
use std::collections::{BTreeMap, BTreeSet};

/// Moves `app.log.1` to `app.log.2`, and so on.
fn make_room(dir: &Dir, rotations: usize) {
    for number in (1..=rotations).rev() {
        dir.rename(&format!("app.log.{number}"), &format!("app.log.{}", number + 1));
    }
}

/// The model is a count of the lines written, and the place that each was first delivered with.
#[tokio::test(start_paused = true)]
async fn through_rotations_and_kills_each_line_is_finished_and_has_one_place() {
    let seeds = std::env::var("STAGE_TAIL_SEEDS").map_or(50, |it| it.parse().unwrap());
    for seed in 0..seeds {
        let (mut random, dir) = (fastrand::Rng::with_seed(seed), Dir::with(""));
        let (mut written, mut rotations, mut rest) = (0, 0, String::new());
        let (mut running, mut held) = (Some(dir.start().await), Vec::<Message<Delivery>>::new());
        let (mut places, mut finished, mut repeatable) =
            (BTreeMap::new(), BTreeSet::new(), BTreeSet::new());
        for step in 0..70 {
            let is_ending = step >= 65;
            match if is_ending { 19 } else { random.u8(..20) } {
                0..6 => {
                    for _ in 0..random.u8(1..5) {
                        rest += &format!("{written} {}\n", "x".repeat(random.usize(..600)));
                        written += 1;
                    }
                    dir.append(rest.drain(..random.usize(..=rest.len())).as_str());
                }
                way @ (6 | 7) => {
                    dir.append(std::mem::take(&mut rest));
                    make_room(&dir, rotations);
                    rotations += 1;
                    if way == 6 {
                        dir.rename("app.log", "app.log.1")
                    } else {
                        dir.copy("app.log", "app.log.1")
                    }
                    dir.rewrite("");
                }
                way @ (8 | 9) => {
                    held.clear();
                    match running.take() {
                        Some(running) if way == 8 => running.stop().await,
                        Some(running) => {
                            dir.kill(running).await;
                            repeatable.clone_from(&finished);
                        }
                        None => {}
                    }
                }
                _ => {
                    if is_ending {
                        dir.append(std::mem::take(&mut rest));
                    }
                    let running = match &running {
                        Some(running) => running,
                        None => running.insert(dir.start().await),
                    };
                    let wait = SECOND / 4 * if is_ending { 250 } else { random.u32(..12) };
                    held.extend(running.after(wait).await);
                    for mut line in std::mem::take(&mut held) {
                        let number: u32 = text(&line).split(' ').next().unwrap().parse().unwrap();
                        let place =
                            (line.data.file_id(), line.data.offset(), line.data.line().clone());
                        assert_eq!(
                            *places.entry(number).or_insert(place.clone()),
                            place,
                            "seed {seed}"
                        );
                        assert!(
                            !finished.contains(&number) || repeatable.contains(&number),
                            "seed {seed}"
                        );
                        match if is_ending { 9 } else { random.u8(..10) } {
                            0 => line.fail("no").await.unwrap(),
                            1 => drop(line),
                            2..4 => held.push(line),
                            _ => {
                                line.ack().await.unwrap();
                                finished.insert(number);
                                repeatable.remove(&number);
                            }
                        }
                    }
                }
            }
        }
        assert_eq!(finished, (0..written).collect(), "seed {seed}");
        let distinct = BTreeSet::from_iter(places.values().map(|it| (it.0, it.1)));
        assert_eq!(distinct.len(), places.len(), "seed {seed}");
        running.unwrap().stop().await;
    }
}
