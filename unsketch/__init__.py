from unsketch.errors import *
from unsketch.result import Result
from unsketch.sensor import Operator
from unsketch.spec import Report
