//! Moves nothing, and so shows what pmbench itself costs per operation.

use std::hint::black_box;
use std::io;

use super::Engine;

pub(crate) struct Null;

impl Engine for Null {
    fn read(&mut self, offset: u64, _: &mut [u8]) -> io::Result<()> {
        black_box(offset);
        Ok(())
    }

    fn write(&mut self, offset: u64, _: &[u8]) -> io::Result<()> {
        black_box(offset);
        Ok(())
    }

    fn flush(&mut self, _: bool) -> io::Result<()> {
        Ok(())
    }
}
