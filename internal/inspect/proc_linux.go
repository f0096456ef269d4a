//go:build !portable

package inspect

import (
	"bytes"
	"fmt"
	"os"
	"path/filepath"
	"strconv"
	"strings"

	"github.com/pipepost/pipepost/internal/peer"
)

// What /proc does not show, because a process has ended or is another user's,
// counts as absent.

func commandOf(pid int) string {
	line, _ := os.ReadFile(fmt.Sprintf("/proc/%d/cmdline", pid))
	return strings.ReplaceAll(strings.TrimRight(string(line), "\x00"), "\x00", " ")
}

// readProcesses returns the live children of each process, and for every live
// process whether it sleeps.
func readProcesses() (children map[int][]int, asleep map[int]bool) {
	children, asleep = map[int][]int{}, map[int]bool{}
	entries, _ := os.ReadDir("/proc")
	for _, e := range entries {
		pid, err := strconv.Atoi(e.Name())
		if err != nil {
			continue
		}
		stat, _ := os.ReadFile(fmt.Sprintf("/proc/%d/stat", pid))
		var state string
		var parent int
		// The name before these fields is in parentheses, and may hold any byte.
		if _, err := fmt.Sscan(string(stat[bytes.LastIndexByte(stat, ')')+1:]), &state, &parent); err == nil && state != "Z" {
			children[parent], asleep[pid] = append(children[parent], pid), state == "S"
		}
	}
	return children, asleep
}

// keepsAlive reports whether the process has the bell open for reading.
func keepsAlive(pid int, bell uint64) bool {
	dir := fmt.Sprintf("/proc/%d/fd", pid)
	entries, _ := os.ReadDir(dir)
	for _, e := range entries {
		target, _ := os.Readlink(filepath.Join(dir, e.Name()))
		name := filepath.Base(target)
		if id, _ := strconv.ParseUint(name[strings.LastIndexByte(name, '-')+1:], 16, 64); id != bell || !peer.IsBell(name) {
			continue
		}
		if link, err := e.Info(); err == nil && link.Mode()&0o400 != 0 {
			return true
		}
	}
	return false
}

// inPipeline reports whether a child's input or output is a pipe made for it.
func inPipeline(child, parent int) bool {
	for fd := range 2 {
		own, _ := os.Readlink(fmt.Sprintf("/proc/%d/fd/%d", child, fd))
		inherited, _ := os.Readlink(fmt.Sprintf("/proc/%d/fd/%d", parent, fd))
		if strings.HasPrefix(own, "pipe:") && own != inherited {
			return true
		}
	}
	return false
}
