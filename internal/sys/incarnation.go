package sys

import (
	"fmt"
	"hash/fnv"
	"sync"
)

var bootID = sync.OnceValues(readBootID)

// Incarnation returns a number that is another for a copy of the file, and after a reboot.
func (fd FD) Incarnation() uint64 {
	info, _ := fd.Stat() // a failure only makes the file seem new
	boot, _ := bootID()  // without it, only a copy is noticed
	sum := fnv.New64a()
	fmt.Fprintf(sum, "%s %v", boot, info.Inode)
	return sum.Sum64()
}
