/// How many receives may be under way, and for how many messages. Plain state.
#[derive(Debug)]
pub(super) struct Window {
    max_messages: usize,
    concurrent_receives: usize,
    /// It grows while replies are full, and is 1 after an empty one.
    width: usize,
    receives: usize,
    asked: usize,
}

impl Window {
    pub(super) fn new(max_messages: usize, concurrent_receives: usize) -> Self {
        Self { max_messages, concurrent_receives, width: 1, receives: 0, asked: 0 }
    }

    /// If another receive should begin, how many messages it asks for. Only a full request is
    /// worth overlapping with another.
    pub(super) fn open(&mut self, demand: usize) -> Option<usize> {
        let count = demand.saturating_sub(self.asked).min(self.max_messages);
        let least = if self.receives == 0 { 1 } else { self.max_messages };
        (self.receives < self.width && count >= least).then(|| {
            self.receives += 1;
            self.asked += count;
            count
        })
    }

    /// A receive has ended. One that failed got nothing.
    pub(super) fn close(&mut self, asked: usize, got: usize) {
        self.receives -= 1;
        self.asked -= asked;
        self.width = match got {
            0 => 1,
            _ if got < asked => (self.width - 1).max(1),
            _ => (self.width + 1).min(self.concurrent_receives),
        };
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The model is the list of requests under way.
    #[test]
    fn it_asks_within_demand_and_limits_and_never_stalls() {
        for seed in 0..500 {
            let mut random = fastrand::Rng::with_seed(seed);
            let (size, limit) = (random.usize(1..=10), random.usize(1..6));
            let (mut window, mut asks) = (Window::new(size, limit), Vec::new());
            let (mut demand, mut dry) = (0, true);
            for _ in 0..100 {
                demand += random.usize(0..15);
                while let Some(count) = window.open(demand) {
                    assert!(
                        (1..=size).contains(&count) && (!dry || asks.is_empty()),
                        "seed {seed}"
                    );
                    asks.push(count);
                }
                assert!(asks.iter().sum::<usize>() <= demand && asks.len() <= limit, "seed {seed}");
                assert_eq!(asks.is_empty(), demand == 0, "seed {seed}");
                if !asks.is_empty() {
                    let asked = asks.swap_remove(random.usize(..asks.len()));
                    let got = if random.u8(0..4) > 0 { asked } else { random.usize(0..=asked) };
                    window.close(asked, got);
                    (demand, dry) = (demand - got, got == 0);
                }
            }
        }
    }
}
