package main

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"regexp"
)

// Half a core is 50 ms in every 100 ms, which is the period that containers have.
const quotaMicros, periodMicros = "50000", "100000"

var errNoQuota = errors.New("cannot make a cgroup with a CPU quota")

// cgroupVersions says, for versions 1 and 2, how to find this process's cgroup
// in /proc/self/cgroup, where the tree is mounted, and what sets the quota.
var cgroupVersions = []struct {
	own      *regexp.Regexp
	mount    string
	settings [][2]string
}{
	{
		regexp.MustCompile(`(?m)^\d+:(?:\w+,)*cpu(?:,\w+)*:(.*)$`), "/sys/fs/cgroup/cpu",
		[][2]string{{"cpu.cfs_period_us", periodMicros}, {"cpu.cfs_quota_us", quotaMicros}},
	},
	{regexp.MustCompile(`(?m)^0::(.*)$`), "/sys/fs/cgroup", [][2]string{{"cpu.max", quotaMicros + " " + periodMicros}}},
}

// makeCgroup makes a cgroup with half a core for the session's workers. It lies
// inside this process's own cgroup, whose settings it leaves alone.
func (s *session) makeCgroup() error {
	text, err := os.ReadFile("/proc/self/cgroup")
	if err != nil {
		return err
	}
	for _, version := range cgroupVersions {
		own := version.own.FindSubmatch(text)
		if own == nil {
			continue
		}
		dir := filepath.Join(version.mount, string(own[1]), privateName())
		if err := os.Mkdir(dir, 0o755); err != nil {
			return err
		}
		s.undo = append(s.undo, func() { os.Remove(dir) })
		s.job.Cgroup = dir
		for _, setting := range version.settings {
			if err := setCgroup(dir, setting[0], setting[1]); err != nil {
				return err
			}
		}
		return nil
	}
	return errors.New("this process is in no cgroup")
}

// joinCgroup moves all threads of this process.
func joinCgroup(dir string) error { return setCgroup(dir, "cgroup.procs", fmt.Sprint(os.Getpid())) }

// setCgroup never creates the file: one that is missing means that the controller is.
func setCgroup(dir, name, value string) error {
	f, err := os.OpenFile(filepath.Join(dir, name), os.O_WRONLY, 0)
	if err != nil {
		return err
	}
	_, err = f.WriteString(value)
	return errors.Join(err, f.Close())
}
