//! Names the kernel's addresses, from `/proc/kallsyms`.

/// No function is longer. Beyond it is code without a name, such as a trampoline.
const MAX_FUNCTION_BYTES: u64 = 1 << 20;

/// The address, the function and the module, sorted.
#[derive(Default)]
pub(crate) struct Symbols(Vec<(u64, String, String)>);

impl Symbols {
    pub(crate) fn parse(kallsyms: &str) -> Self {
        let symbol = |line: &str| {
            // `ffffffff81000000 T name\t[module]`
            matches!(line.as_bytes().get(17)?, b't' | b'T' | b'w' | b'W').then_some(())?;
            let name = line.get(19..)?;
            let (name, module) = name.split_once("\t[").unwrap_or((name, ""));
            let address = u64::from_str_radix(line.get(..16)?, 16).ok()?;
            Some((address, name.into(), module.trim_end_matches(']').into()))
        };
        let mut symbols = Vec::from_iter(kallsyms.lines().filter_map(symbol));
        symbols.sort_by_key(|symbol| symbol.0);
        Self(symbols)
    }

    pub(crate) fn find(&self, address: u64) -> Option<(String, u64, String)> {
        let (start, name, module) =
            self.0[..self.0.partition_point(|symbol| symbol.0 <= address)].last()?;
        (address - start < MAX_FUNCTION_BYTES)
            .then(|| (name.clone(), address - start, module.clone()))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_address_is_in_the_last_function_before_it() {
        let symbols = Symbols::parse(
            "ffffffffc0000100 t put\t[toy]\nffffffffc0000110 d table\t[toy]\nffffffff81000000 T start\n",
        );
        assert_eq!(symbols.find(0xffff_ffff_c000_0120), Some(("put".into(), 32, "toy".into())));
        assert_eq!(symbols.find(0xffff_ffff_8100_0000), Some(("start".into(), 0, String::new())));
        assert_eq!((symbols.find(0x40_0000), symbols.find(u64::MAX)), (None, None));
    }
}
