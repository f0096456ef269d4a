package demo

import (
	"os"
	"path/filepath"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/pipepost/pipepost/internal/sys"
)

// Path returns the path of a file in this run's directory.
func Path(name string) string { return filepath.Join(os.Getenv(dirVariable), name) }

// Shared maps a T that every process of this run sees under the same name: it
// is what the examples' locks guard. It starts as zero, and must hold no pointer.
func Shared[T any](name string) *T {
	file := Must(os.OpenFile(Path(name+".shared"), os.O_RDWR|os.O_CREATE, 0o600))
	defer file.Close()
	size := int(unsafe.Sizeof(*new(T)))
	// With Truncate, a full disk would be a SIGBUS later rather than an error now.
	Check(sys.FD(file.Fd()).Allocate(0, int64(size)))
	memory, err := unix.Mmap(int(file.Fd()), 0, size, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_SHARED)
	Check(os.NewSyscallError("mmap", err))
	return (*T)(unsafe.Pointer(&memory[0]))
}
