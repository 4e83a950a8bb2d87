/// A producer's place in the pipeline that it feeds.
#[derive(Clone, Copy, Debug, Default)]
pub struct Share {
    /// Its index among the producers of one factory.
    pub index: usize,
    /// Its part of the budget.
    pub budget: Option<usize>,
    /// Its part of the largest batch.
    pub batch: Option<usize>,
}
