package sys

import (
	"fmt"
	"hash/fnv"
	"os"
	"sync"
)

var bootID = sync.OnceValue(func() []byte {
	id, _ := os.ReadFile("/proc/sys/kernel/random/boot_id") // only Linux has it
	return id
})

// Incarnation returns a number that is another for a copy of the file, and on Linux after
// a reboot too.
func (fd FD) Incarnation() uint64 {
	info, _ := fd.Stat() // a failure only makes the file seem new
	sum := fnv.New64a()
	fmt.Fprintf(sum, "%s %v", bootID(), info.Inode)
	return sum.Sum64()
}
