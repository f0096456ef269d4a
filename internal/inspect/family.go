package inspect

import "slices"

// A wrapper, such as "pipepost lock", holds its lock while it waits for a command,
// and that wait is in no control block. It is known by the lifeline that it has
// passed to its child. Any other parent may well unlock while its children wait.

type family struct {
	children map[int][]int
	asleep   map[int]bool
	users    map[int]Process // the holders and waiters that are who their PIDs say
	waiting  map[int]bool
	visited  map[int]bool
	waits    []*waitFor
}

// commandWaits returns the waits of the wrappers among the holders for their
// commands, and of those for their own children.
func commandWaits(holders []Holder, waits []*waitFor) []*waitFor {
	if len(holders) == 0 || len(waits) == 0 {
		return nil
	}
	f := family{users: map[int]Process{}, waiting: map[int]bool{}, visited: map[int]bool{}}
	f.children, f.asleep = readProcesses()
	for _, w := range waits {
		if p := w.step.Process; !f.waiting[p.PID] && keepsAlive(p.PID, w.bell) {
			f.users[p.PID], f.waiting[p.PID] = p, true
		}
	}
	heirs := map[Process][]int{}
	for _, h := range holders {
		candidates := f.children[h.PID]
		if keepsAlive(h.PID, h.bell) {
			f.users[h.PID] = h.Process
		} else { // it was killed, and the lock lasts until the last heir ends
			candidates = nil
			for pid := range f.asleep {
				candidates = append(candidates, pid)
			}
		}
		heirs[h.Process] = slices.DeleteFunc(slices.Clone(candidates), func(pid int) bool { return !keepsAlive(pid, h.bell) })
	}
	for wrapper, pids := range heirs {
		if f.users[wrapper.PID] == wrapper && len(pids) > 0 {
			f.visited[wrapper.PID] = true
		}
	}
	for wrapper, pids := range heirs {
		f.add(wrapper, pids, 0)
	}
	return f.waits
}

func (f *family) process(pid int) Process {
	if p, ok := f.users[pid]; ok {
		return p
	}
	return Process{PID: pid, Command: commandOf(pid)}
}

// add records that parent waits for the children, of which it can spare so many.
func (f *family) add(parent Process, children []int, spare int) {
	w := &waitFor{key: waitKey{who: parent}, step: Step{Process: parent, Relation: Runs}, shares: map[Process]int64{}, spare: int64(spare)}
	f.waits = append(f.waits, w)
	for _, pid := range children {
		w.shares[f.process(pid)] = 1
		f.descend(pid)
	}
}

// descend takes a sleeping process, such as a shell, to wait for its children. It
// is stuck only if they all are, since it may end when any one does.
func (f *family) descend(pid int) {
	if f.visited[pid] || !f.asleep[pid] {
		return
	}
	f.visited[pid] = true
	// The other stages of a pipeline end with the one that waits.
	children := slices.DeleteFunc(slices.Clone(f.children[pid]), func(child int) bool {
		return inPipeline(child, pid) && !f.hasWaiter(child)
	})
	f.add(f.process(pid), children, len(children)-1)
}

func (f *family) hasWaiter(pid int) bool {
	return f.waiting[pid] || slices.ContainsFunc(f.children[pid], f.hasWaiter)
}
