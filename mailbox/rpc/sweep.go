package rpc

import (
	"os"
	"path/filepath"

	"github.com/pipepost/pipepost/mailbox"
)

// sweep removes the files that killed processes have left in dir. Any attempt to
// open a mailbox does most of that.
func sweep(dir string) {
	if _, err := os.Stat(dir); err != nil { // or the attempt would make it
		return
	}
	if m, err := mailbox.TryOpen[raw](itemsName("none"), mailbox.Dir(dir)); err == nil {
		_ = m.Close()
	}
	sweepStreams(dir)
}

// sweepStreams removes the empty directory that a process leaves if it is killed
// while it removes a stream's mailbox. If other users may write to it, package mailbox
// leaves it to the next user of the name, and a stream's name is never used again.
func sweepStreams(dir string) {
	entries, _ := os.ReadDir(dir)
	for _, entry := range entries {
		if entry.IsDir() && itemsSuffix.MatchString(entry.Name()) {
			_ = os.Remove(filepath.Join(dir, entry.Name())) // a mailbox's directory is never empty
		}
	}
}
