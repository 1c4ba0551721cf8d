"""Stand-ins for sbatch, srun, sacct, scontrol and scancel, which run an array's tasks on this machine.

A task that is killed is reported as OUT_OF_MEMORY, and one that asked for a requeue runs again.
"""

import os
import re
import subprocess
import sys
from pathlib import Path

STATE = Path(os.environ["STAND_IN_STATE"])


def sbatch(script):
    array = re.search(r"#SBATCH --array=0-(\d+)", Path(script).read_text())
    size = int(array[1]) + 1 if array else 0
    if size > int(os.environ.get("STAND_IN_MAX_ARRAY", 1001)):
        sys.exit("sbatch: error: Batch job submission failed: Invalid job array specification")
    number = 100 + len(list(STATE.glob("*.sh")))
    (STATE / f"{number}.sh").write_text(Path(script).read_text())
    for name in task_names(number, size):
        (STATE / f"{name}.state").write_text("PENDING")
    quiet = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.DEVNULL)
    subprocess.Popen([sys.executable, __file__, "schedule", str(number), str(size)], **quiet)
    print(f"Submitted batch job {number}")


def task_names(number, size):
    return [f"{number}_{task}" for task in range(size)] or [str(number)]


def schedule(number, size):
    for task, name in enumerate(task_names(number, int(size))):
        environment = os.environ | {"SLURM_JOB_ID": str(number), "SLURM_NTASKS": "1", "SLURM_PROCID": "0"}
        environment |= {"SLURM_ARRAY_JOB_ID": str(number), "SLURM_ARRAY_TASK_ID": str(task)} if int(size) else {}
        requeue = STATE / "requeue"
        for _ in range(5):
            requeue.unlink(missing_ok=True)
            status = subprocess.run(["bash", STATE / f"{number}.sh"], env=environment).returncode
            if not requeue.exists():
                break
        (STATE / f"{name}.state").write_text({0: "COMPLETED", 1: "FAILED"}.get(status, "OUT_OF_MEMORY"))


def srun(*arguments):
    start = arguments.index(sys.executable)
    os.execv(arguments[start], arguments[start:])


def sacct(*arguments):
    print("JobID|State|NodeList")
    for path in STATE.glob("*.state"):
        print(f"{path.stem}|{path.read_text() or 'RUNNING'}|localhost")


def scontrol(*arguments):
    (STATE / "requeue").touch()


def scancel(*arguments):
    (STATE / "cancelled").touch()


if __name__ == "__main__":
    globals()[sys.argv[1]](*sys.argv[2:])
