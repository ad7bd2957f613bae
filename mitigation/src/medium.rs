//! Where stores go: to the memory as it is, or through the model of Optane.

use std::sync::Arc;

use crate::Copier;
use crate::optane::{Curve, Distance, Optane, Stall, curve_of_one_module};

/// The memory of one device, with the routine that copies to it. Clones of an emulated medium share
/// its bandwidth.
#[derive(Clone, Debug)]
pub struct Medium {
    copier: Copier,
    emulation: Option<(Arc<Optane>, Distance)>,
}

impl Medium {
    /// Real memory, which `copier` writes to.
    pub fn new(copier: Copier) -> Self {
        Self { copier, emulation: None }
    }

    /// DRAM that stalls its writers as one Optane module at that distance would.
    pub fn emulated_optane(copier: Copier, distance: Distance) -> Self {
        Self::emulated(copier, distance, curve_of_one_module(copier.kind()))
    }

    /// DRAM that stalls its writers as a device with the bandwidth of `curve` would.
    ///
    /// ```
    /// use pmbench_mitigation::{Copier, Distance, Medium, Strategy, Writer};
    ///
    /// // One writer gets 4 GiB/s, and each further writer lowers the total.
    /// let curve = |writers, _distance| 4.0 / f64::from(writers);
    /// let medium = Medium::emulated(Copier::fastest(), Distance::Local, curve);
    /// let writer = Writer::builder(Strategy::Semaphore { limit: 1 }).medium(medium).build()?;
    /// assert_eq!(writer.limit(), Some(1));
    /// # Ok::<(), std::io::Error>(())
    /// ```
    pub fn emulated(copier: Copier, distance: Distance, curve: Curve) -> Self {
        Self { copier, emulation: Some((Arc::new(Optane::new(curve)), distance)) }
    }

    pub(crate) fn emulated_distance(&self) -> Option<Distance> {
        self.emulation.as_ref().map(|(_, distance)| *distance)
    }

    /// As a thread on the memory's own node sees it.
    pub(crate) fn nearby(&self) -> Self {
        let emulation = self.emulation.clone().map(|(optane, _)| (optane, Distance::Local));
        Self { emulation, ..*self }
    }

    #[inline]
    pub(crate) fn write(&self, dst: &mut [u8], src: &[u8]) {
        self.write_and(dst, src, || ());
    }

    /// For the model, the thread is still writing while it does `action`.
    #[inline]
    pub(crate) fn write_and<T>(&self, dst: &mut [u8], src: &[u8], action: impl FnOnce() -> T) -> T {
        let stall = self.begin(dst);
        self.copier.store(dst, src);
        let result = action();
        drop(stall);
        self.copier.fence();
        result
    }

    /// Nothing is durable, or in order, until the next fence.
    #[inline]
    pub(crate) fn store(&self, dst: &mut [u8], src: &[u8]) {
        let _stall = self.begin(dst);
        self.copier.store(dst, src);
    }

    #[inline]
    fn begin(&self, dst: &[u8]) -> Option<Stall<'_>> {
        let (optane, distance) = self.emulation.as_ref()?;
        Some(optane.begin(dst.as_ptr().addr(), dst.len(), *distance))
    }

    pub(crate) fn fence(&self) {
        self.copier.fence();
    }
}

/// Real memory, with the widest non-temporal stores that this CPU has.
impl Default for Medium {
    fn default() -> Self {
        Self::new(Copier::fastest())
    }
}
