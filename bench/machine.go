package main

import (
	"cmp"
	"fmt"
	"os"
	"regexp"
	"runtime"
	"strings"

	"golang.org/x/sys/unix"
)

func (b *bench) printMachine() {
	var host unix.Utsname
	var info unix.Sysinfo_t
	_, _ = unix.Uname(&host), unix.Sysinfo(&info) // they fail only for a bad pointer
	depth := "not available"
	if fd, n, err := makeQueue(smallCapacity, smallSize); err == nil {
		unix.Close(fd)
		depth = fmt.Sprint(n, " messages")
	}
	b.table("", []string{"What", "Value"}, [][]string{
		{"CPU", processor()},
		{"Memory", size(uint64(info.Totalram) * uint64(info.Unit))}, //nolint:unconvert // narrower on some systems
		{"System", fmt.Sprintf("Linux %s, %s, %s", unix.ByteSliceToString(host.Release[:]), runtime.GOARCH, runtime.Version())},
		{"Files", fmt.Sprintf("in %q, on %s", os.TempDir(), filesystem(os.TempDir()))},
		{"Native peers", cmp.Or(native.versions, "not built in")},
		{"POSIX queue depth", depth},
		{"Writing and checking a payload", payloadCosts()},
		{"Turns", fmt.Sprintf("%d of %v, each after %v of warm-up", b.rounds, b.turn, b.warmUp())},
	})
}

// payloadCosts times the part of every figure that is the benchmark's own work.
func payloadCosts() string {
	var costs []string
	for _, r := range []*row{smallStream, largeStream} {
		p, msg, n := newPattern(r.Size), make([]byte, r.Size), 1<<22/r.Size
		took := make([]float64, 5)
		for i := range took {
			start := now()
			for number := range uint64(n) {
				p.write(msg, number)
				_, _ = p.check(msg)
			}
			took[i] = float64(now()-start) / float64(n)
		}
		costs = append(costs, duration(median(took))+" at "+size(int64(r.Size)))
	}
	return strings.Join(costs, ", ") + ", within one process"
}

func processor() string {
	model := "unknown"
	text, _ := os.ReadFile("/proc/cpuinfo") // then it stays unknown
	if m := regexp.MustCompile(`(?m)^model name\s*: (.*)$`).FindSubmatch(text); m != nil {
		model = string(m[1])
	}
	if regexp.MustCompile(`\bhypervisor\b`).Match(text) {
		model += ", in a virtual machine"
	}
	return fmt.Sprintf("%d × %s", runtime.NumCPU(), model)
}

func filesystem(path string) string {
	var fs unix.Statfs_t
	if unix.Statfs(path, &fs) != nil {
		return "an unknown file system"
	}
	known := map[uint32]string{
		unix.TMPFS_MAGIC: "tmpfs", unix.EXT4_SUPER_MAGIC: "ext4", unix.XFS_SUPER_MAGIC: "XFS",
		unix.BTRFS_SUPER_MAGIC: "Btrfs", unix.OVERLAYFS_SUPER_MAGIC: "overlayfs",
	}
	return cmp.Or(known[uint32(fs.Type)], fmt.Sprintf("file system %#x", fs.Type))
}
