//go:build darwin || freebsd || (linux && portable)

package sys

import (
	"golang.org/x/sys/unix"

	"github.com/pipepost/pipepost/internal/fault"
)

// Secure makes sure that the file reaches to the end of mem, which maps it from offset.
// A hole in a copy of the file stays, since filling it could overwrite another's data.
func (fd FD) Secure(mem []byte, offset int64, _ Access) error {
	if info, err := fd.Stat(); err != nil || info.Size >= offset+int64(len(mem)) {
		return err
	}
	return fd.Allocate(offset, int64(len(mem)))
}

// OverwriteInPlace does nothing, since APFS and ZFS always copy on write.
func (FD) OverwriteInPlace() {}

// Sync returns once the file's contents, those written through mappings too, are on
// stable storage. For a directory that means its entries.
func (fd FD) Sync() error {
	return retry("sync to disk", "", func() error { return fault.Sync(int(fd), syncMapped) })
}

// SyncAll is Sync, which here covers the file's owner and permissions too.
func (fd FD) SyncAll() error { return fd.Sync() }

// syncMapped calls msync first. Without that, POSIX does not promise that a sync
// covers what was written through a mapping.
func syncMapped(fd int) error {
	const window = 64 << 20
	info, err := FD(fd).Stat()
	for offset := int64(0); err == nil && info.Plain && offset < info.Size; offset += window {
		var mem []byte
		if mem, err = FD(fd).Map(offset, int(min(window, info.Size-offset)), Read); err == nil {
			err = unix.Msync(mem, unix.MS_SYNC)
			Unmap(mem)
		}
	}
	if err != nil {
		return err
	}
	return flush(fd)
}
