import subprocess
import sys


def test_reading_a_csv_file_loads_no_library_of_another_format(write):
    program = "import sys, torch_cminimax.data as data; data.read(sys.argv[1]); print(*sys.modules)"
    command = [sys.executable, "-c", program, write("a,b\n1,2\n")]
    loaded = subprocess.run(command, capture_output=True, text=True, check=True).stdout.split()
    assert not {"sklearn", "pooch", "openpyxl"}.intersection(loaded)
