//! What running a statement on the master may mean for later reads of the copy.

bitflags::bitflags! {
    #[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
    pub(crate) struct Effects: u16 {
        /// Its reply may differ the next time, so it is not kept for an outage.
        const VARIES = 1;
        /// It may show the client a state that the copy has not reached.
        const READS = 1 << 1;
        const WRITES = 1 << 2;
        /// It may change the session's profile.
        const SETTINGS = 1 << 3;
        /// It may change definitions or grants.
        const SCHEMA = 1 << 4;
        /// It may change how the transaction reads, which then stays on the master.
        const PINS = 1 << 5;

        // What it may leave in the session that a new connection would lack.
        const LOCKS = 1 << 6;
        const LISTENS = 1 << 7;
        const CURSORS = 1 << 8;
        const PREPARED = 1 << 9;
        /// Settings that cannot be made again by repeating a statement.
        const UNTOLD = 1 << 10;
    }
}

impl Effects {
    pub(crate) const QUERY: Self = Self::VARIES.union(Self::READS);
    /// Those of a user's code.
    pub(crate) const CODE: Self = Self::QUERY.union(Self::WRITES).union(Self::SETTINGS);
    /// Those of a command that is not understood.
    pub(crate) const ANY: Self = Self::CODE.union(Self::SCHEMA);
    /// Those after which a transaction no longer reads the copy.
    pub(crate) const BINDING: Self =
        Self::WRITES.union(Self::SETTINGS).union(Self::SCHEMA).union(Self::PINS);
    pub(crate) const HELD: Self = Self::LOCKS
        .union(Self::LISTENS)
        .union(Self::CURSORS)
        .union(Self::PREPARED)
        .union(Self::UNTOLD);
}
