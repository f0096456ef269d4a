//go:build darwin || freebsd || (linux && portable)

package sys

import (
	"errors"
	"fmt"

	"golang.org/x/sys/unix"
)

// These systems cannot give space to a range of a file, so a file grows by appended zeros.
//
// Invariants:
//   - A file has no holes, so every byte below its length has space.
//   - Allocate holds no lock. It only ever appends, so one that comes late wastes
//     space, where a write at an offset or a truncation would destroy live data.
//   - A death while appending leaves a file that the next Allocate makes longer.

const (
	// growthStep is the largest page of these systems. No page is then partly without space.
	growthStep   = 16 << 10
	mapNoReserve = 0
)

var zeros [16 * growthStep]byte

// MemoryFile gives errors.ErrUnsupported.
func MemoryFile(string) (FD, error) { return None, errors.ErrUnsupported }

// Allocate makes the file long enough to hold the range.
func (fd FD) Allocate(offset, length int64) error {
	end := (offset + length + growthStep - 1) / growthStep * growthStep
	for {
		info, err := fd.Stat()
		if err != nil || info.Size >= end {
			return err
		}
		err = retry("extend file", "", func() error {
			_, err := unix.FcntlInt(uintptr(fd), unix.F_SETFL, unix.O_APPEND)
			if err == nil {
				_, err = unix.Write(int(fd), zeros[:min(end-info.Size, int64(len(zeros)))])
			}
			return err
		})
		if err != nil {
			return err
		}
	}
}

// Initialize gives an empty file its first bytes, and space for size bytes.
func (fd FD) Initialize(header []byte, size int64) error {
	if err := fd.WriteAt(header, 0); err != nil {
		return err
	}
	return fd.Allocate(0, size)
}

// Punch keeps the space, since a file must have no holes.
func (FD) Punch(_, _ int64) {}

// Populate leaves each page to be mapped when it is first touched.
func Populate([]byte) {}

// WriteAt writes all of p to the file. It refuses one that Allocate has appended to,
// since some systems would then append p too.
func (fd FD) WriteAt(p []byte, offset int64) error {
	if flags, err := unix.FcntlInt(uintptr(fd), unix.F_GETFL, 0); err == nil && flags&unix.O_APPEND != 0 {
		return fmt.Errorf("%w: a write into a file that grows by appending", errors.ErrUnsupported)
	}
	return fd.transfer("write", unix.Pwrite, p, offset)
}
