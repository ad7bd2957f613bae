//! Names the kernel's addresses, from `/proc/kallsyms`.

use std::ops::Range;

/// No function is longer. Beyond it is code without a name, such as a trampoline.
const MAX_FUNCTION_BYTES: u64 = 1 << 20;

/// The address, the function and the module, sorted.
#[derive(Default)]
pub struct Kallsyms(Vec<(u64, String, String)>);

impl Kallsyms {
    pub fn parse(kallsyms: &str) -> Self {
        let symbol = |line: &str| {
            // `ffffffff81000000 T name\t[module]`
            matches!(line.as_bytes().get(17)?, b't' | b'T' | b'w' | b'W').then_some(())?;
            let name = line.get(19..)?;
            let (name, module) = name.split_once("\t[").unwrap_or((name, ""));
            let address = u64::from_str_radix(line.get(..16)?, 16).ok()?;
            Some((address, name.into(), module.trim_end_matches(']').into()))
        };
        let mut symbols = Vec::from_iter(kallsyms.lines().filter_map(symbol));
        // A reader who may not see the addresses gets zeros.
        symbols.retain(|symbol| symbol.0 != 0);
        symbols.sort_by_key(|symbol| symbol.0);
        Self(symbols)
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// The function, the offset into it, and the module, which is empty for the kernel itself.
    pub fn find(&self, address: u64) -> Option<(String, u64, String)> {
        let (start, name, module) = self.0[..self.first_beyond(address)].last()?;
        (address - start < MAX_FUNCTION_BYTES)
            .then(|| (name.clone(), address - start, module.clone()))
    }

    /// The code of a function of the kernel itself, and of the copies that the compiler has
    /// made of it, such as `name.isra.0`.
    pub fn code_of(&self, function: &str) -> Vec<Range<u64>> {
        let mut ranges = Vec::new();
        for (start, name, module) in &self.0 {
            let suffix = name.strip_prefix(function).filter(|_| module.is_empty());
            if suffix.is_some_and(|suffix| suffix.is_empty() || suffix.starts_with('.'))
                && let Some((end, ..)) = self.0.get(self.first_beyond(*start))
            {
                ranges.push(*start..*end);
            }
        }
        ranges
    }

    fn first_beyond(&self, address: u64) -> usize {
        self.0.partition_point(|symbol| symbol.0 <= address)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_address_is_in_the_last_function_before_it() {
        let symbols = Kallsyms::parse(
            "ffffffffc0000100 t put\t[toy]\nffffffffc0000110 d table\t[toy]\nffffffff81000000 T start\n",
        );
        assert_eq!(symbols.find(0xffff_ffff_c000_0120), Some(("put".into(), 32, "toy".into())));
        assert_eq!(symbols.find(0xffff_ffff_8100_0000), Some(("start".into(), 0, String::new())));
        assert_eq!((symbols.find(0x40_0000), symbols.find(u64::MAX)), (None, None));
    }

    #[test]
    fn a_function_ends_where_the_next_begins() {
        let symbols = Kallsyms::parse(
            "0000000000000010 t work\n0000000000000010 t alias\n0000000000000030 t worker\n\
             0000000000000040 t work.isra.0\n0000000000000070 t work\t[toy]\n0000000000000080 t end\n",
        );
        assert_eq!(symbols.code_of("work"), [0x10..0x30, 0x40..0x70]);
    }

    #[test]
    fn hidden_addresses_name_nothing() {
        assert!(Kallsyms::parse("0000000000000000 T start\n").is_empty());
    }
}
