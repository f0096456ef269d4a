package main

import (
	"context"
	"encoding/json"
	"encoding/xml"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"golang.org/x/sys/unix"
)

func TestMain(m *testing.M) {
	workIfAsked()
	os.Exit(m.Run())
}

func rowsOf(pick func(rowGroup) []*row) (rows []*row) {
	for _, g := range allGroups {
		rows = append(rows, pick(g)...)
	}
	return rows
}

func TestEveryRowRunsAndLeavesNothing(t *testing.T) {
	scratch, results := t.TempDir(), t.TempDir()
	t.Setenv("TMPDIR", scratch)
	chart := filepath.Join(results, "chart.svg")
	var out strings.Builder
	require.NoError(t, run(t.Context(), []string{"-rounds=1", "-time=1us", "-backlog=1000", "-waiters=20", "-limit=1m", "-chart", chart}, &out))

	for _, r := range rowsOf(rowGroup.everyRow) {
		_, table, found := strings.Cut(out.String(), "### "+r.name+"\n")
		require.True(t, found, r.name)
		table, _, _ = strings.Cut(table, "\n#")
		if r.Quota && strings.Contains(table, errNoQuota.Error()) {
			continue
		}
		for _, c := range r.field {
			assert.Equal(t, c.open != nil, strings.Contains(table, "| "+c.name+" "), "%s: %s", r.name, c.name)
			assert.Contains(t, table, c.name, "one that did not run is named too")
		}
	}
	assert.NotRegexp(t, `NaN|Inf|\| 0 ns|not done`, out.String())

	left, err := os.ReadDir(scratch)
	require.NoError(t, err)
	assert.Empty(t, left)

	svg, err := os.ReadFile(chart)
	require.NoError(t, err)
	var drawn struct {
		Labels []string `xml:"text"`
	}
	require.NoError(t, xml.Unmarshal(svg, &drawn))
	assert.Contains(t, drawn.Labels, sharedLock.name)
}

func TestDamageIsCaught(t *testing.T) {
	tried := map[*contender]bool{}
	for _, r := range rowsOf(func(g rowGroup) []*row { return g.rows }) {
		for _, c := range r.field {
			if c.open == nil || tried[c] && r != smallTrip && structTypes[r.Size] == nil {
				continue
			}
			tried[c] = true
			t.Run(slug(r.name+" "+c.name), func(t *testing.T) {
				t.Parallel()
				b := bench{turn: time.Microsecond}
				_, err := b.takeTurn(t.Context(), job{workload: r.workload, Contender: c.name, Damage: true}, b.turn, "")
				require.ErrorContains(t, err, "damaged")
			})
		}
	}
}

func TestAuditRefusesAnyOtherMessage(t *testing.T) {
	a := newAudit(newPattern(smallSize), 1)
	message := func(header uint64) []byte {
		msg := make([]byte, smallSize)
		a.write(msg, header)
		return msg
	}
	a.begin()
	require.NoError(t, a.accept(message(0)))
	for i := range smallSize {
		msg := message(1)
		msg[i] ^= 1
		require.ErrorIs(t, a.accept(msg), errDamaged, "byte %d", i)
	}
	require.ErrorIs(t, a.accept(message(0)), errDamaged, "repeated")
	require.ErrorIs(t, a.accept(message(2)), errDamaged, "one was lost")
	require.ErrorIs(t, a.accept(message(1)[:smallSize-1]), errDamaged, "short")
	require.NoError(t, a.accept(message(1|lastBit)))
	assert.Zero(t, a.sending)
}

func TestInterruptEndsAConfinedSession(t *testing.T) {
	ctx, interrupt := context.WithCancel(t.Context())
	defer interrupt()
	var ended *session
	err := withSession(ctx, pipeLane.job(oneCPUTrip.workload), func(s *session) error {
		ended = s
		for _, w := range s.workers {
			var cpus unix.CPUSet
			require.NoError(t, unix.SchedGetaffinity(w.pid, &cpus))
			assert.Equal(t, 1, cpus.Count())
			assert.Positive(t, w.cpu())
		}
		interrupt()
		_, err := s.phase(time.Hour, "")
		return err
	})
	require.ErrorIs(t, err, context.Canceled)
	assert.NoDirExists(t, ended.dir)
	for _, w := range ended.workers {
		assert.ErrorIs(t, unix.Kill(w.pid, 0), unix.ESRCH)
	}
}

func TestVerdictUsesTheFastestNamedPeer(t *testing.T) {
	b := bench{results: map[*row][]*result{smallStream: {
		{contender: pipeLane, costs: []float64{900, 100, 90}},
		{contender: fifoPolled, costs: []float64{300}},
		{contender: fifoBlocking, costs: []float64{199.9}},
		{contender: socketPolled, costs: []float64{1}},
	}}}
	judged := func(factor float64, peers ...*contender) []string {
		return b.judge(target{smallStream, pipeLane, factor, peers, usual})[3:]
	}
	assert.Equal(t, []string{"FIFO, blocking", "200 ns", "1.99×", "2×", "MISSED"}, judged(2, fifos...))
	assert.Equal(t, []string{"FIFO, polled", "300 ns", "3.00×", "3×", "met (lacks Boost)"}, judged(3, fifoPolled, boost))
	assert.Equal(t, []string{"none", "", "", "2×", "not judged (lacks Boost)"}, judged(2, boost))
}

func TestVerdictByTheTail(t *testing.T) {
	trips := func(n int, slowest time.Duration) distribution {
		var h histogram
		for range n {
			h.add(time.Microsecond)
			h.add(slowest)
		}
		return h.distribution()
	}
	b := bench{results: map[*row][]*result{busyTrip: {
		{contender: pipeLane, costs: []float64{1}, trips: trips(50, 4096*time.Nanosecond)},
		{contender: sharedMemory, costs: []float64{1}, trips: trips(49, time.Microsecond)},
		{contender: socketNet, costs: []float64{1}, trips: trips(50, 1024*time.Nanosecond)},
	}}}
	assert.Equal(t, []string{"0.25×", "0.5×", "MISSED"}, b.judge(target{busyTrip, pipeLane, 0.5, group{socketNet}, p99})[5:])
	assert.Equal(t, "not judged", b.judge(target{busyTrip, sharedMemory, 0.5, group{socketNet}, p99})[7])
}

func TestCrowdPastTheLimitIsAMiss(t *testing.T) {
	var out strings.Builder
	require.NoError(t, run(t.Context(), []string{"-group=crowds", "-run=a crowd", "-only=in lock", "-waiters=20", "-limit=1ns"}, &out))
	assert.Len(t, regexp.MustCompile(`not done in 1ns .* MISSED`).FindAllString(out.String(), -1), 3, out.String())
}

func TestQuotaHoldsTheWorkersAndIsRemoved(t *testing.T) {
	var dir string
	err := withSession(t.Context(), socketNet.job(quotaTrip.workload), func(s *session) error {
		dir = s.job.Cgroup
		members, err := os.ReadFile(filepath.Join(dir, "cgroup.procs"))
		assert.ElementsMatch(t, []string{fmt.Sprint(s.workers[0].pid), fmt.Sprint(s.workers[1].pid)}, strings.Fields(string(members)))
		return err
	})
	if errors.Is(err, errNoQuota) && os.Getenv("CI") == "" {
		t.Skip(err)
	}
	require.NoError(t, err)
	assert.NoDirExists(t, dir)
}

func TestBusyNeighbourEndsWithItsInput(t *testing.T) {
	text, err := json.Marshal(busyNeighbour.job(workload{}))
	require.NoError(t, err)
	cmd := exec.CommandContext(t.Context(), "/proc/self/exe")
	cmd.Env = append(os.Environ(), jobVariable+"="+string(text))
	require.NoError(t, cmd.Run())
}

func TestBesideTheFirstRelease(t *testing.T) {
	const release = "cbbdd92"
	if exec.Command("git", "cat-file", "-e", release).Run() != nil && os.Getenv("CI") == "" {
		t.Skip("needs git and the project's history")
	}
	scratch := t.TempDir()
	t.Setenv("TMPDIR", scratch)
	var out strings.Builder
	require.NoError(t, run(t.Context(), []string{"-beside", release, "-rounds=1", "-time=1us"}, &out))
	verdicts := regexp.MustCompile(`\| Pipepost [a-z ]+ at ` + release + `.*\| (met|MISSED) `)
	assert.Len(t, verdicts.FindAllString(out.String(), -1), 4, out.String())
	left, err := os.ReadDir(scratch)
	require.NoError(t, err)
	assert.Empty(t, left)
}

func TestPercentiles(t *testing.T) {
	var h histogram
	for i := range 1000 {
		h.add(time.Duration(i+1) * time.Microsecond)
	}
	for n, want := range map[uint64]float64{2: 500e3, 100: 990e3, 1000: 999e3} {
		got, ok := h.distribution().tail(n)
		assert.True(t, ok)
		assert.InEpsilon(t, want, got, 0.005)
	}
	_, ok := h.distribution().tail(10_000)
	assert.False(t, ok, "too few samples")
}

func TestBadFlags(t *testing.T) {
	for arg, want := range map[string]string{
		"-run=(": "-run", "-only=(": "-only", "-rounds=0": "positive", "-run=nothing": smallStream.name, "stray": "stray",
		"-group=quiet,none": `no group "none"`, "-beside=--output=x": "-beside", "-limit=0": "positive",
	} {
		assert.ErrorContains(t, run(t.Context(), []string{arg}, new(strings.Builder)), want)
	}
}
