package main

import (
	"os/exec"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/pipepost/pipepost/internal/proctest"
)

// BenchmarkWorkBesideXargs times 2,000 runs of true, two at once, under each tool in
// turn. It reports the medians of their times and of the ratio between them. Both get
// the same command line, with a path that spares them the search.
func BenchmarkWorkBesideXargs(b *testing.B) {
	lines := strings.Repeat("job\n", 2000)
	timed := func(cmd *exec.Cmd) float64 {
		cmd.Stdin = strings.NewReader(lines)
		start := time.Now()
		out, err := cmd.CombinedOutput()
		require.NoError(b, err, "%s", out)
		return time.Since(start).Seconds()
	}
	program := proctest.Must(exec.LookPath("true"))
	figures := map[string][]float64{}
	for b.Loop() {
		s := shell{dir: b.TempDir()}
		for _, step := range []string{"create", "send", "seal"} {
			timed(s.command(step, "q"))
		}
		work := timed(s.command("work", "q", "-j", "2", "--arg", "--", program))
		xargs := timed(exec.Command("xargs", "-P", "2", "-n", "1", program))
		for unit, figure := range map[string]float64{"work-s": work, "xargs-s": xargs, "work/xargs": work / xargs} {
			figures[unit] = append(figures[unit], figure)
		}
	}
	b.ReportMetric(0, "ns/op")
	for unit, all := range figures {
		slices.Sort(all)
		b.ReportMetric(all[len(all)/2], unit)
	}
}
