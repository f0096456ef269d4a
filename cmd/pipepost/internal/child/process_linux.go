//go:build !portable

package child

import (
	"bytes"
	"fmt"
	"os"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"time"

	"golang.org/x/sys/unix"
)

// jobAttributes gives a job a process group. If this process and its guardian die
// together, the kernel still kills the command itself.
func jobAttributes() *syscall.SysProcAttr {
	return &syscall.SysProcAttr{Setpgid: true, Pdeathsig: syscall.SIGKILL}
}

// ownProgram returns a path to this program that holds even if its file was replaced.
func ownProgram() string {
	const path = "/proc/self/exe"
	if _, err := os.Stat(path); err != nil {
		return os.Args[0]
	}
	return path
}

// renameProcess sets the name that ps shows and killall goes by.
func renameProcess(name string) { _ = os.WriteFile("/proc/self/comm", []byte(name), 0) }

type process struct {
	pid, group int
	// loading says that it is in the middle of an exec, and shows no environment yet.
	loading bool
}

// sessionProcesses returns the living processes of this one's session, or false if
// /proc is missing or belongs to another PID namespace.
func sessionProcesses() (found []process, ok bool) {
	self, _ := os.Readlink("/proc/self")
	entries, err := os.ReadDir("/proc")
	if err != nil || self != strconv.Itoa(os.Getpid()) {
		return nil, false
	}
	session, _ := unix.Getsid(0)
	for _, entry := range entries {
		pid, err := strconv.Atoi(entry.Name())
		if err != nil {
			continue
		}
		if its, err := unix.Getsid(pid); err == nil && its == session {
			if p, alive := readProcess(pid); alive {
				found = append(found, p)
			}
		}
	}
	return found, true
}

func readProcess(pid int) (p process, alive bool) {
	// The numbers of the fields in proc_pid_stat(5), and the flag of a kernel thread.
	const state, group, flags, threads, environmentEnd, kernelThread = 3, 5, 9, 20, 51, 0x200000
	stat, _ := os.ReadFile(fmt.Sprintf("/proc/%d/stat", pid))
	// The name before the state is in parentheses, and may hold any byte.
	fields := strings.Fields(string(stat[bytes.LastIndexByte(stat, ')')+1:]))
	if len(fields) <= environmentEnd-state {
		return p, false
	}
	number := func(field int) uint64 {
		n, _ := strconv.ParseUint(fields[field-state], 10, 64)
		return n
	}
	// A process shows as a zombie as soon as its first thread has ended.
	ended := strings.ContainsAny(fields[0], "ZX") && number(threads) <= 1
	return process{pid, int(number(group)), number(environmentEnd) == 0}, !ended && number(flags)&kernelThread == 0
}

// readAtOnce uses a single read, since an exec between two would cut the contents short.
func readAtOnce(path string) ([]byte, error) {
	f, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	defer f.Close()
	for size := 16 << 10; ; size *= 4 {
		contents := make([]byte, size)
		if n, err := unix.Pread(int(f.Fd()), contents, 0); n < size {
			return contents[:max(n, 0)], err
		}
	}
}

func (p process) hasInEnvironment(entry string) bool {
	for try := range 100 {
		environment, err := readAtOnce(fmt.Sprintf("/proc/%d/environ", p.pid))
		if err != nil || len(environment) > 0 {
			return slices.Contains(strings.Split(string(environment), "\x00"), entry)
		}
		// It may really be empty, or an exec may have come between the two reads.
		now, alive := readProcess(p.pid)
		if !alive || try > 0 && !p.loading && !now.loading {
			break
		}
		if p = now; p.loading {
			time.Sleep(time.Millisecond)
		}
	}
	return false
}
