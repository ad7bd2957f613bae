# make                       builds pm_mitigation.ko
# make file-system FS=DIR    builds the file system in DIR too, with its copies sent through it
#
# Both are for the running kernel, or for the one whose headers are in KDIR.
KDIR ?= /lib/modules/$(shell uname -r)/build

modules clean:
	$(MAKE) -C $(KDIR) M=$(CURDIR) $@

file-system: modules
	$(if $(wildcard $(FS:%=%/Kbuild) $(FS:%=%/Makefile)),,\
		$(error FS="$(FS)" is no folder with a Kbuild or Makefile; give the absolute path of the file system's source))
	$(MAKE) -C $(KDIR) M=$(abspath $(FS)) modules \
		CFLAGS_MODULE="$(CFLAGS_MODULE) -include $(CURDIR)/pm_redirect.h" \
		KBUILD_EXTRA_SYMBOLS="$(KBUILD_EXTRA_SYMBOLS) $(CURDIR)/Module.symvers"

.PHONY: modules clean file-system
